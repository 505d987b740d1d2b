import type { Deadline } from './clock';

/** Lets one holder in at a time, in order of arrival. */
export class Mutex {
  private held = false;
  private readonly waiting: (() => void)[] = [];

  get busy(): boolean {
    return this.held;
  }

  acquire(): Promise<void> {
    if (this.held) return new Promise((resolve) => this.waiting.push(resolve));
    this.held = true;
    return Promise.resolve();
  }

  /** False if the deadline came first. */
  async acquireBy(deadline: Deadline): Promise<boolean> {
    const wasHeld = this.held;
    const turn = this.acquire().then(() => true);
    if (!wasHeld || (await deadline.race(turn))) return true;
    void turn.then(() => this.release());
    return false;
  }

  release(): void {
    const next = this.waiting.shift();
    if (next) next();
    else this.held = false;
  }

  async run<T>(work: () => Promise<T>): Promise<T> {
    if (this.held) await this.acquire();
    else this.held = true;
    try {
      return await work();
    } finally {
      this.release();
    }
  }
}
