import { createHash, randomBytes } from 'node:crypto';

/** Two of the 32 hex digits give way to the version and the variant. */
export const formatUuid = (hex: string, version: string, variant: string): string =>
  `${hex.slice(0, 8)}-${hex.slice(8, 12)}-${version}${hex.slice(13, 16)}-${variant}${hex.slice(17, 20)}-${hex.slice(20, 32)}`;

/** Random bytes, or with a seed, the same bytes on every run. */
export class Random {
  private pool: Buffer = Buffer.alloc(0);
  private position = 0;
  private refills = 0;

  constructor(private readonly seed?: number | string) {}

  bytes(count: number): Buffer {
    if (this.position + count > this.pool.length) {
      const size = Math.max(count, 4096);
      this.pool =
        this.seed === undefined
          ? randomBytes(size)
          : createHash('shake256', { outputLength: size }).update(`${this.refills++}:${this.seed}`).digest();
      this.position = 0;
    }
    return this.pool.subarray(this.position, (this.position += count));
  }

  /** A whole number from 0 to just under `limit`, which is at most 2^48. */
  below(limit: number): number {
    return this.bytes(6).readUIntBE(0, 6) % limit;
  }

  text(length: number, alphabet: string): string {
    let text = '';
    for (const byte of this.bytes(length)) text += alphabet[byte % alphabet.length];
    return text;
  }

  uuid(): string {
    return formatUuid(this.bytes(16).toString('hex'), '4', '89ab'.charAt(this.below(4)));
  }
}
