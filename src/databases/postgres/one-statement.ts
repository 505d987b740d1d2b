/** Foreign keys are checked at the end of a statement, so within one statement any order will do. */
export function asOneStatement(statements: string[]): string[] {
  if (statements.length === 1) return statements;
  return [`WITH ${statements.map((sql, index) => `step${index} AS (${sql})`).join(', ')} SELECT 1`];
}
