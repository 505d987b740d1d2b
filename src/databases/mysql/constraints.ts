import type { CheckConstraint, ConstraintReader, UniqueIndex } from '../../contracts/constraints';
import { checksIn, entriesOf, spanOf } from '../../sql/create-table';
import { identifier } from '../../sql/tokens';
import { codeIn } from '../../sql/walk-code';
import { showCreate } from './settings';

// The two servers lay out information_schema differently, and MySQL escapes the checks there twice.
export const mysqlConstraints: ConstraintReader = async (session, table) => {
  const sql = (await showCreate(session, `TABLE ${table.sql}`))['Create Table'] ?? '';
  const checks: CheckConstraint[] = checksIn(sql, 'mysql');
  const uniques: UniqueIndex[] = [];
  for (const entry of entriesOf(codeIn(sql, 'mysql'))) {
    const [verb, , name] = entry.tokens;
    if (!/^(UNIQUE|PRIMARY)$/.test(verb?.keyword ?? '')) continue;
    const terms = entriesOf(entry).map(({ tokens: [term, length] }) => {
      const text = spanOf(entry, term ? [term] : []);
      // Values that fit into the indexed prefix differ there if they differ at all.
      if (length?.kind === 'group')
        checks.push({ name: undefined, sql: `length(${text}) <= ${length.text}` });
      return text;
    });
    uniques.push({ name: name?.kind === 'group' ? 'PRIMARY' : identifier(name, 'mysql'), terms });
  }
  return {
    checks,
    uniques,
    types: [],
    triggers: table.triggers.filter(({ events }) => events.includes('insert')),
  };
};
