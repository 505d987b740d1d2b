const MARK = '/* sequelize_tidy: transient */ ';

/** Marks DDL that turns triggers off or on again. Together it changes nothing, and leaves a tracker nothing to undo. */
export const asTransient = (statements: string[]): string[] => statements.map((sql) => MARK + sql);

export const isTransient = (sql: string): boolean => sql.startsWith(MARK);
