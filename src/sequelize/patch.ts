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
