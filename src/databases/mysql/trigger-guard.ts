import { OWN_PREFIX } from '../../schema/table';
import { text } from './values';

/** Set on a connection for which guarded triggers do nothing. */
export const MUTED = `@${OWN_PREFIX}_muted`;

/** The line break ends a comment that the body may end with. */
const [OPENING, CLOSING] = [`BEGIN IF ${MUTED} IS NULL THEN `, '\n; END IF; END'];

/** A condition on `information_schema.TRIGGERS`. */
export const IS_GUARDED = `coalesce(LEFT(ACTION_STATEMENT, ${OPENING.length}) = ${text(OPENING)}, FALSE)`;

export const withoutGuard = (body: string): string =>
  body.startsWith(OPENING) ? body.slice(OPENING.length, -CLOSING.length) : body;

export const withGuard = (body: string): string => OPENING + withoutGuard(body) + CLOSING;
