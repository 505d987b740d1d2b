/**
 * Replaces a property on one object, never on its prototype. The result takes the patch off again.
 * If someone has since patched over it, it stays in place, so it must pass calls through when idle.
 */
export function patch<T extends object, K extends keyof T>(target: T, key: K, replacement: T[K]): () => void {
  const own = Object.getOwnPropertyDescriptor(target, key);
  target[key] = replacement;
  return () => {
    if (target[key] !== replacement) return;
    if (own) Object.defineProperty(target, key, own);
    else delete target[key];
  };
}

/** A patch that is in place while it has any users. */
export class SharedPatch {
  private users = 0;
  private restore: (() => void) | undefined;

  /** Only the first user's `install` is called. The result ends this use, and is to be called once. */
  use(install: () => () => void): () => void {
    if (this.users++ === 0) this.restore = install();
    return () => {
      if (--this.users === 0) this.restore?.();
    };
  }
}
