import { performance } from 'node:perf_hooks';
import timers from 'node:timers';

// Taken at load, so that a test's faked timers cannot stall a cleaner.
const { setTimeout, clearTimeout } = timers;
export const now: () => number = performance.now.bind(performance);

export const DEFAULT_TIMEOUT = 3000;

export function sleep(milliseconds: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, milliseconds));
}

/** A limit on waiting, shared by the steps of one operation. */
export class Deadline {
  private readonly end: number;

  constructor(readonly timeout: number) {
    this.end = now() + timeout;
  }

  /** Whole milliseconds, never 0, which databases read as "no limit". */
  get remaining(): number {
    return Math.max(1, Math.floor(this.end - now()));
  }

  get passed(): boolean {
    return now() >= this.end;
  }

  /** The promise's value, or undefined if the deadline comes first. */
  async race<T>(promise: Promise<T>): Promise<T | undefined> {
    let timer: NodeJS.Timeout | undefined;
    const expiry = new Promise<undefined>((resolve) => {
      timer = setTimeout(resolve, this.remaining, undefined);
    });
    try {
      return await Promise.race([promise, expiry]);
    } finally {
      clearTimeout(timer);
    }
  }

  /** Whether `condition` came true in time. */
  async until(condition: () => boolean): Promise<boolean> {
    while (!condition()) {
      if (this.passed) return false;
      await sleep(2);
    }
    return true;
  }
}
