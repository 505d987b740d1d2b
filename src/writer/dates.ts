import type { Value } from '../schema/values';
import { getOrCreate } from '../support/collections';

export interface DateSettings {
  /** The Sequelize instance's: an offset such as `+02:00`, or a name such as `Europe/Oslo`. */
  timezone: string;
  /** Where a time with no zone is in another than that. */
  writtenIn?: string | undefined;
  dateOrder?: DateOrder | undefined;
  /** Without `dateOrder`: is told the order that a date shows, if any, and gives the one to read it in. */
  settleOrder?: (shown: DateOrder | undefined, date: string) => DateOrder | undefined;
}

export type DateOrder = 'dmy' | 'mdy';

/** Made once: a whole column may throw it, and making an error takes longer than writing a row. */
export const AMBIGUOUS_DATE = new Error(
  "it could be day first or month first. Write it as YYYY-MM-DD, or pass dateOrder: 'dmy' or 'mdy'",
);

interface Moment {
  /** The clock reading, as if it were UTC, in whole seconds' worth of milliseconds. */
  clock: number;
  fraction: string;
  /** In milliseconds; undefined when no zone was written. */
  offset: number | undefined;
}

const DAY = 86_400_000;
const TIME = String.raw`(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?(?:\s*([ap])m)?\s*(Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?(?::\d\d)?)?(?: UTC)?`;
const DATE_TIME = new RegExp(
  String.raw`^(\d{8}|\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})(?:(?:T|,?\s+)${TIME})?$`,
  'i',
);
const COMPACT = /^(\d{8})[T ](\d\d)(\d\d)(\d\d)?(?![\d:])/i;
const TIME_ONLY = new RegExp(`^${TIME}$`, 'i');

function parseOffset(zone: string): number {
  const [, sign, hours = 0, minutes = 0, seconds = 0] = /^([+-])(\d\d?):?(\d\d)?:?(\d\d)?$/.exec(zone) ?? [];
  if (Number(hours) > 18 || Number(minutes) > 59) throw new Error(`${zone} is not a time zone`);
  return (sign === '-' ? -1000 : 1000) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
}

const formats = new Map<string, Intl.DateTimeFormat>();

function offsetAt(timezone: string, instant: number): number {
  if (/^[+-]/.test(timezone)) return timezone === '+00:00' ? 0 : parseOffset(timezone);
  const format = getOrCreate(
    formats,
    timezone,
    () => new Intl.DateTimeFormat('en-US', { timeZone: timezone, timeZoneName: 'longOffset' }),
  );
  return parseOffset(format.format(instant).replace(/.*GMT/, ''));
}

/** A reading that occurs twice when clocks go back means the first; one that is skipped moves forward. */
function instantOf(clock: number, timezone: string): number {
  const [before, after] = [offsetAt(timezone, clock - DAY), offsetAt(timezone, clock + DAY)];
  const fits = (offset: number): boolean => offsetAt(timezone, clock - offset) === offset;
  return clock - (before === after || fits(before) || !fits(after) ? before : after);
}

function yearMonthDay(date: string, { dateOrder, settleOrder }: DateSettings): number[] {
  const parts = (
    /^\d{8}$/.test(date) ? [date.slice(0, 4), date.slice(4, 6), date.slice(6)] : date.split(/[-/.]/)
  ).map(Number);
  if (/^\d{4}/.test(date)) return parts;
  const [first = 0, second = 0, year = 0] = parts;
  if (first === second) return [year, first, first];
  const shown = first > 12 ? 'dmy' : second > 12 ? 'mdy' : undefined;
  // With both above twelve there is no such day, and nothing to learn.
  const order =
    dateOrder ?? (settleOrder && Math.min(first, second) <= 12 ? settleOrder(shown, date) : shown);
  if (!order) throw AMBIGUOUS_DATE;
  return order === 'dmy' ? [year, second, first] : [year, first, second];
}

function hourOf(hour: string, half: string | undefined): number {
  if (half && Number(hour) > 12) throw new Error('there is no such time');
  return half ? (Number(hour) % 12) + (half.toLowerCase() === 'p' ? 12 : 0) : Number(hour);
}

function fromEpoch(milliseconds: number): Moment {
  if (!(milliseconds >= -62_135_596_800_000 && milliseconds < 253_402_300_800_000))
    throw new Error('it is outside the years 1 to 9999');
  const clock = Math.floor(milliseconds / 1000) * 1000;
  return { clock, fraction: String(milliseconds - clock).padStart(3, '0'), offset: 0 };
}

function parseMoment(text: string, settings: DateSettings): Moment {
  if (/^\d{14}$/.test(text)) return parseMoment(`${text.slice(0, 8)}T${text.slice(8)}`, settings);
  if (/^(\d{9,10}|(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d[0-5]\d)$/.test(text)) {
    throw new Error(
      'it could be milliseconds since 1970, but looks like seconds or like a date without separators. Write it as YYYY-MM-DD HH:MM:SS',
    );
  }
  // Shorter numbers are more likely a year or a spreadsheet's count of days than the first hours of 1970.
  if (/^(0|-\d+|\d{9,})$/.test(text)) return fromEpoch(Number(text));
  const match = DATE_TIME.exec(
    text.replace(COMPACT, (_, date, hour, minute, second = '00') => `${date}T${hour}:${minute}:${second}`),
  );
  if (!match) throw new Error('it is not a date. Write it as YYYY-MM-DD, with HH:MM:SS after it for a time');
  const [, date = '', , , hour = '0', minute = '0', second = '0', fraction = '', half, zone] = match;
  const [year = 0, month = 0, day = 0] = yearMonthDay(date, settings);
  const midnight = new Date(0);
  midnight.setUTCFullYear(year, month - 1, day);
  if (midnight.getUTCMonth() !== month - 1 || midnight.getUTCDate() !== day)
    throw new Error('there is no such day');
  if (Number(hour) > 23 || Number(minute) > 59 || Number(second) > 59)
    throw new Error('there is no such time');
  const clock =
    midnight.getTime() + ((hourOf(hour, half) * 60 + Number(minute)) * 60 + Number(second)) * 1000;
  return { clock, fraction, offset: zone === undefined ? undefined : parseOffset(zone) };
}

function toTimestamp(
  { clock, fraction, offset }: Moment,
  { timezone, writtenIn = timezone }: DateSettings,
): Extract<Value, { kind: 'timestamp' }> {
  const digits = fraction.replace(/0+$/, '');
  const format = (time: number): string =>
    new Date(time).toISOString().slice(0, -5).replace('T', ' ') + (digits && `.${digits}`);
  const instant = offset === undefined ? instantOf(clock, writtenIn) : clock - offset;
  const wall = offset === undefined && writtenIn === timezone ? clock : instant + offsetAt(timezone, instant);
  const utc = format(instant);
  return { kind: 'timestamp', utc, wall: wall === instant ? utc : format(wall) };
}

const ISO =
  /^(\d{4}-\d\d-\d\d)(?:[T ]((?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d)(?:\.(?=\d)(\d*?)0*)?(?:Z|\+00(?::?00)?| \+00:00)?)?$/;

/** Most dates are in ISO form and need no change of zone. Only 29 February depends on the year. */
const isSurelyADay = (date: string): boolean =>
  /-((0[1-9]|1[0-2])-(0[1-9]|1\d|2[0-8])|(0[13-9]|1[0-2])-(29|30)|(0[13578]|1[02])-31)$/.test(date);

/** These throw an `Error` that says why, for the caller to place. */
export function readTimestamp(text: string, settings: DateSettings): Extract<Value, { kind: 'timestamp' }> {
  const isInUtc = settings.timezone === '+00:00' && settings.writtenIn === undefined;
  const [, date, time = '00:00:00', fraction] = (isInUtc && ISO.exec(text)) || [];
  if (!date || !isSurelyADay(date)) return toTimestamp(parseMoment(text, settings), settings);
  const utc = fraction ? `${date} ${time}.${fraction}` : `${date} ${time}`;
  return { kind: 'timestamp', utc, wall: utc };
}

/** The day as it is written. Only a count of milliseconds, which names none, is looked up in the time zone. */
export function readDate(text: string, settings: DateSettings): string {
  if (/^\d{4}-\d\d-\d\d$/.test(text) && isSurelyADay(text)) return text;
  const moment = parseMoment(text, settings);
  return toTimestamp(/^-?\d+$/.test(text) ? moment : { ...moment, offset: undefined }, settings).wall.slice(
    0,
    10,
  );
}

export function readTime(text: string, settings: DateSettings, keepsZone: boolean): string {
  // MySQL's TIME is also a span, which may be negative or longer than a day.
  if (/^(-\d+|\d{3}|2[4-9]|[3-9]\d):\d\d(:\d\d(\.\d+)?)?$/.test(text)) return text;
  const zone = TIME_ONLY.exec(text)?.[6];
  if (!TIME_ONLY.test(text) && !DATE_TIME.test(text))
    throw new Error('it is not a time. Write it as HH:MM:SS');
  const moment = parseMoment(
    TIME_ONLY.test(text) ? `${new Date().toISOString().slice(0, 10)} ${text}` : text,
    settings,
  );
  if (!keepsZone || zone === undefined) return toTimestamp(moment, settings).wall.slice(11);
  return toTimestamp({ ...moment, offset: undefined }, settings).wall.slice(11) + zone;
}
