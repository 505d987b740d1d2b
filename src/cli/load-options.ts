import { readFileSync } from 'node:fs';
import { asTidyError } from '../errors';
import type { Node } from '../fixtures/nodes';
import { limitsOf, type LoadOptions, type TemplateOptions } from '../fixtures/options';
import { toJavaScript } from '../fixtures/plan/json';
import { decodeFile, normalizeText } from '../fixtures/read/decode';
import { readJson } from '../fixtures/read/json';
import { readYaml } from '../fixtures/read/yaml';
import { isPlainObject } from '../support/collections';
import { originOfText } from '../support/source-position';
import type { DatabaseFlags } from './open-database';
import { UsageError } from './terminal';

/** The options whose flags have the same name and value. */
const NAMED_ALIKE = [
  'wipe',
  'into',
  'dateOrder',
  'encoding',
  'unknownColumns',
  'foreignKeys',
  'triggers',
  'maxFileBytes',
  'maxDepth',
  'maxAliasNodes',
  'dangerouslyAllowAnyDatabase',
] as const;

export interface LoadFlags extends DatabaseFlags, Pick<LoadOptions, (typeof NAMED_ALIKE)[number]> {
  resetDb?: boolean;
  stampMigrations?: string;
  template?: boolean;
  templateSyntax?: TemplateOptions['syntax'];
  templateData?: string;
  resetSequencesTo?: number;
  resetSequences: boolean;
  csvNull?: string[];
  dryRun?: boolean;
}

export function reading<T>(path: string, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw asTidyError(error, 'FILE_ERROR', `Could not read ${path}`);
  }
}

/** A number that JavaScript would spell in another way, such as `01234`, stays text. */
function readTemplateData(path: string, flags: LoadFlags): unknown {
  const convert = (node: Node): unknown => {
    if (node.kind === 'map')
      return Object.fromEntries(node.entries.map(({ key, value }) => [key, convert(value)]));
    if (node.kind === 'list') return node.items.map(convert);
    const value = toJavaScript(node);
    return node.kind === 'scalar' && typeof value === 'number' && String(value) !== node.text
      ? node.text
      : value;
  };
  const text = normalizeText(
    decodeFile(
      reading(path, () => readFileSync(path)),
      path,
      flags.encoding,
    ),
  );
  const { maxDepth, maxAliasNodes } = flags;
  const [root] = (/\.json$/i.test(path) ? readJson : readYaml)(
    text,
    originOfText(text, path),
    limitsOf({ maxDepth, maxAliasNodes }),
  );
  return root && convert(root);
}

export function optionsOf(flags: LoadFlags): LoadOptions {
  const { templateData: path, templateSyntax: syntax, csvNull } = flags;
  const data = path === undefined ? {} : readTemplateData(path, flags);
  if (!isPlainObject(data)) throw new UsageError(`${path} must hold a map of names to values.`);
  const isImplied = (path ?? syntax) !== undefined;
  if (isImplied && flags.template === false)
    throw new UsageError('--no-template cannot go with --template-data or --template-syntax.');
  return {
    ...Object.fromEntries(NAMED_ALIKE.map((name) => [name, flags[name]])),
    template: (isImplied || flags.template) && { data, syntax },
    csv: csvNull && { null: csvNull },
    resetSequencesTo: flags.resetSequences && flags.resetSequencesTo,
  };
}
