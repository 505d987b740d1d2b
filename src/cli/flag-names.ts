/** The library's messages name its options. Here they go by other names. */
const FLAGS: [RegExp, string][] = [
  [/dangerouslyAllowAnyDatabase: true/g, '--dangerously-allow-any-database'],
  [/dateOrder: 'dmy' or 'mdy'/g, '--date-order dmy or mdy'],
  [/template: \{ syntax: 'go' \}/g, '--template-syntax go'],
  [/template: true/g, '--template'],
  [/template: false/g, '--no-template'],
  [/foreignKeys: false/g, '--no-foreign-keys'],
  [/triggers: false/g, '--no-triggers'],
  [/withParents: true/g, '--with-parents'],
  [/unknownColumns: 'warn'/g, '--unknown-columns warn'],
  [/options\.template\.data/g, '--template-data'],
  [/Give it in options\.template\.functions/g, 'Only loadFixtures can be given functions'],
  [/options\.csv\.null/g, '--csv-null'],
  [/options\.maxFileBytes/g, '--max-file-bytes'],
  [/options\.maxDepth/g, '--max-depth'],
  [/options\.maxAliasNodes/g, '--max-alias-nodes'],
  [/options\.(into|except|tables|where|encoding)\b/g, '--$1'],
  [/Pass overwrite/g, 'Pass --overwrite'],
  [/Call forget\(\)/g, 'Run recover --discard'],
  [/, or raise options\.timeout/g, ''],
];

export const withFlagNames = (message: string): string =>
  FLAGS.reduce((rest, [option, flag]) => rest.replace(option, flag), message);
