/** The position of the quote that closes the one at `start`. Within a field, quotes come in pairs. */
function closingQuote(text: string, start: number): number {
  let at = text.indexOf('"', start + 1);
  while (text[at + 1] === '"') at = text.indexOf('"', at + 2);
  return at;
}

/** The fields of `ROW(…)::text`, where a null is nothing at all, and an empty text has quotes. */
export function parseRecord(text: string): (string | null)[] {
  const fields: (string | null)[] = [];
  for (let start = 1; start < text.length;) {
    const isQuoted = text[start] === '"';
    const next = isQuoted ? closingQuote(text, start) + 1 : text.indexOf(',', start);
    const end = next > 0 ? next : text.length - 1;
    fields.push(
      isQuoted ? text.slice(start + 1, end - 1).replace(/(["\\])\1/g, '$1') : text.slice(start, end) || null,
    );
    start = end + 1;
  }
  return fields;
}
