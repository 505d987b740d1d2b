/** Every code that a {@link TidyError} can carry. docs/errors.md explains each. */
export type TidyErrorCode =
  | 'INVALID_ARGUMENT'
  | 'UNSUPPORTED_DIALECT'
  | 'UNSUPPORTED_VERSION'
  | 'VERSION_CONFLICT'
  | 'NOT_A_TEST_DATABASE'
  | 'DATABASE_ERROR'
  | 'LOCK_TIMEOUT'
  | 'OPEN_TRANSACTION'
  | 'CONNECTION_LOST'
  | 'TRACKER_STOPPED'
  | 'CLEAN_FAILED'
  | 'ROW_REFERENCED'
  | 'UNTRACKED_ROWS'
  | 'CHANGED_ROWS'
  | 'DATABASE_CHANGED'
  | 'IMPLICIT_COMMIT'
  | 'NEEDS_NO_TRANSACTION'
  | 'REPLAY_FAILED'
  | 'CANNOT_UNDO'
  | 'MISSING_PRIVILEGE'
  | 'JOURNAL_VERSION'
  | 'SOURCE_NOT_FOUND'
  | 'SYNTAX_ERROR'
  | 'TEMPLATE_ERROR'
  | 'LIMIT_EXCEEDED'
  | 'INVALID_SHAPE'
  | 'UNKNOWN_TARGET'
  | 'UNKNOWN_COLUMN'
  | 'UNKNOWN_LABEL'
  | 'DUPLICATE_LABEL'
  | 'AMBIGUOUS_LABEL'
  | 'NO_MATCH'
  | 'AMBIGUOUS_MATCH'
  | 'INVALID_VALUE'
  | 'UNCLOSABLE_CYCLE'
  | 'VALIDATION_FAILED'
  | 'ROW_REJECTED'
  | 'FILE_EXISTS'
  | 'FILE_ERROR'
  | 'CANNOT_GENERATE'
  | 'MODULE_ERROR'
  | 'INVALID_CONFIG'
  | 'PREPARE_FAILED';

const BRAND = Symbol.for('sequelize-tidy.error');

/**
 * The error that the whole package throws. Match on `code`, which is stable; the driver's error is the `cause`.
 *
 * @example
 * if (error instanceof TidyError && error.code === 'ROW_REFERENCED') await clean.forget();
 */
export class TidyError extends Error {
  override readonly name = 'TidyError';
  readonly code: TidyErrorCode;
  declare readonly cause?: unknown;

  constructor(code: TidyErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options?.cause === undefined ? undefined : options);
    this.code = code;
    Object.defineProperty(this, BRAND, { value: true });
  }

  /** Also for the errors of another copy of the package. */
  static override [Symbol.hasInstance](value: unknown): boolean {
    if (this !== TidyError) return Function.prototype[Symbol.hasInstance].call(this, value);
    return typeof value === 'object' && value !== null && BRAND in value;
  }
}

// The bundler renames a class that refers to itself, and Node prints that name.
Object.defineProperty(TidyError, 'name', { value: 'TidyError' });

/** A property of a thrown value. Under Jest, errors from Node itself fail `instanceof Error`. */
export function errorField(error: unknown, name: string): unknown {
  return typeof error === 'object' && error !== null ? (error as Record<string, unknown>)[name] : undefined;
}

/** The most telling text of an error: Sequelize hides the driver's behind "Validation error". */
export function messageOf(error: unknown): string {
  const source = errorField(error, 'parent') ?? error;
  // The mariadb driver's `message` repeats the whole statement; its `text` does not.
  const message = [
    errorField(source, 'text'),
    errorField(source, 'message'),
    errorField(source, 'code'),
  ].find((text) => typeof text === 'string' && text !== '');
  const detail = errorField(source, 'detail');
  return (
    (typeof message === 'string' ? message : String(error)) +
    (typeof detail === 'string' ? ` (${detail})` : '')
  );
}

/** Its message without a full stop, to be part of a sentence. */
export const reasonOf = (error: unknown): string => messageOf(error).replace(/\.$/, '');

/** Wraps a foreign error. A `TidyError` already says what happened, and passes through. */
export function asTidyError(error: unknown, code: TidyErrorCode, context: string, advice = ''): TidyError {
  if (error instanceof TidyError) return error;
  return new TidyError(code, `${context}: ${reasonOf(error)}. ${advice}`.trimEnd(), { cause: error });
}

/** As {@link asTidyError}, with the reason first, for a context that names tables and may be long. */
export function failedBecause(error: unknown, code: TidyErrorCode, consequence: string): TidyError {
  if (error instanceof TidyError) return error;
  return new TidyError(code, `${reasonOf(error)}. ${consequence}`, { cause: error });
}

export const withAdvice = (error: TidyError, advice: string): TidyError =>
  new TidyError(error.code, `${error.message} ${advice}`, { cause: error.cause });

let printWarning: ((code: string, message: string) => void) | undefined;

/** For the command, which words and prints them itself. */
export function redirectWarnings(print: (code: string, message: string) => void): void {
  printWarning = print;
}

export function warn(code: string, message: string): void {
  if (printWarning) printWarning(code, message);
  else process.emitWarning(message, { type: 'TidyWarning', code });
}
