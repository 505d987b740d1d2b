/** The first key of our advisory locks: "tidy" in ASCII. The second is a live run's id, or 0 while installing. */
export const LOCK = 0x74696479;
/** Workers that start and stop at once go one after the other. */
export const INSTALL_LOCK = `SELECT pg_advisory_xact_lock(${LOCK}, 0)`;
