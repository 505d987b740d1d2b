/** Under these, a row has one text, and that text gives the same row back. */
export const TEXT_SETTINGS = [
  "TimeZone = 'UTC'",
  "DateStyle = 'ISO'",
  "IntervalStyle = 'iso_8601'",
  'extra_float_digits = 3',
  "bytea_output = 'hex'",
];

/**
 * For a transaction that reads whole tables: a query that a policy would filter fails instead.
 * All are local, so none reaches another client of a pooler.
 */
export const SET_UP_READING = [...TEXT_SETTINGS, 'row_security = off'].map(
  (setting) => `SET LOCAL ${setting}`,
);

export const BEGIN_READING = 'BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY';
