/** A file, text or object that nodes were read from. */
export interface Origin {
  /** `file:line:column`, or a path into an object. Worked out only for errors. */
  locate(offset: number): string;
  /** For a spreadsheet: the marks that can be taken for its decimal point where a number could be read two ways. */
  decimalMarks?: string;
  /** For a dump: the zone in which its times were written. */
  timezone?: string | undefined;
  /** JSON or JavaScript, where a value has a type of its own. */
  isTyped?: boolean;
}

export interface Located {
  origin: Origin;
  offset: number;
}

export const whereIs = ({ origin, offset }: Located): string => origin.locate(offset);

/** `line:column` of an offset in a text, both from 1. It keeps where the lines start, and not the text, which may be large. */
export function positionsIn(text: string): (offset: number) => string {
  const found = [0];
  for (let end = text.indexOf('\n'); end >= 0; end = text.indexOf('\n', end + 1)) found.push(end + 1);
  return positionsAmong(Uint32Array.from(found));
}

const positionsAmong =
  (starts: Uint32Array) =>
  (offset: number): string => {
    const line = starts.findLastIndex((start) => start <= offset);
    return `${line + 1}:${offset - (starts[line] ?? 0) + 1}`;
  };

export function originOfText(text: string, name: string): Origin {
  const positionOf = positionsIn(text);
  return { locate: (offset) => `${name}:${positionOf(offset)}` };
}
