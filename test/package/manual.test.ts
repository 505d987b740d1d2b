import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { faker } from '@faker-js/faker';
import { expect, it } from 'vitest';
import * as tidy from '../../src';
import { openBlog } from '../support/blog';
import { folderWith, onEachDatabase, onePerFamily } from '../support/databases';
import { root, runNode } from '../support/run-node';

const read = (page) => readFileSync(join(root, page), 'utf8');
const blocks = (page, language) =>
  Array.from(read(page).matchAll(new RegExp(`\`\`\`${language}\n([^]*?)\`\`\``, 'g')), ([, code]) => code);
const pages = [
  'README.md',
  ...readdirSync(join(root, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

/** Runs a block of the manual, with its imports and the names that it takes for granted. */
function run(code, names) {
  const imported = Array.from(code.matchAll(/^import \{ (.*) \} from .*$/gm), ([, list]) =>
    list.split(', '),
  ).flat();
  const scope = { ...Object.fromEntries(imported.map((name) => [name, { ...tidy, faker }[name]])), ...names };
  return new Function(
    ...Object.keys(scope),
    `return (async () => { ${code.replace(/^import .*$/gm, '')} })()`,
  )(...Object.values(scope));
}

onEachDatabase((target) => {
  it("the README's code runs", async () => {
    const blog = await openBlog(target);
    const unchanged = await blog.remember();
    process.chdir(folderWith({ 'test/fixtures/blog.yml': blocks('README.md', 'yaml')[0] }));
    const [designLine, test] = blocks('README.md', 'ts');
    const hooks = {};
    const names = {
      ...blog,
      expect,

      afterEach: (hook) => (hooks.after = hook),
      it: (_, body) => (hooks.test = body),
    };
    try {
      await run(designLine + test, names);
      await hooks.test();
      expect(await blog.User.count()).toBe(2);
      await hooks.after();
      await unchanged();
    } finally {
      process.chdir(root);
    }
  });

  it("the manual's factories and fixtures run", async () => {
    const blog = await openBlog(target);
    const unchanged = await blog.remember();
    const clean = blog.stopLater(tidy.trackCreated(blog.db));
    const fixtures = ['docs/fixtures.md', 'docs/other-tools.md'].flatMap((page) => blocks(page, 'yaml'));
    const examples = [
      ...blocks('docs/factories.md', 'ts').map((code) => () => run(code, blog)),
      ...fixtures.map(
        (text) => () => tidy.loadFixtures(blog.db, join(folderWith({ 'posts.yml': text }), 'posts.yml')),
      ),
    ];
    expect(examples).toHaveLength(11);
    for (const example of examples) {
      await example();
      expect(await clean.pending()).not.toEqual([]);
      await clean();
    }
    await unchanged();
  });
}, onePerFamily);

it('the manual explains every error code, and no other', () => {
  const declared = read('src/errors.ts').match(/(?<=\| ')\w+/g);
  const explained = read('docs/errors.md')
    .split('## Warnings')[0]
    .match(/(?<=^\| `)[A-Z_]+/gm);
  expect(explained.sort()).toEqual(declared.sort());
});

it.each(pages)('every link in %s leads somewhere', (page) => {
  const anchorsOf = (text) =>
    Array.from(text.matchAll(/^#+ (.*)/gm), ([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = Array.from(read(page).matchAll(/\]\((?!https)([^)#]*)#?([^)]*)\)/g)).filter(
    ([, file, anchor]) => {
      if (!anchor) return !existsSync(join(root, dirname(page), file));
      const text = read(file ? join(dirname(page), file) : page);
      return !anchorsOf(text).includes(anchor);
    },
  );
  expect(broken.map(([link]) => link)).toEqual([]);
});

it('the example passes its tests', async () => {
  expect(await runNode(['--test', 'examples/blog/test/blog.js'])).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/pass 3/),
  });
});

it('the demo shows rows being recorded and removed, and the counts before and after', async () => {
  const { code, stdout, stderr } = await runNode(['examples/blog/demo.js']);
  const [before, during, after] = stdout.match(/Users .*/g);
  expect([code, after]).toEqual([0, before]);
  expect(during).not.toBe(before);
  expect(stderr).toMatch(/recorded Users \{ id: 2 \}[^]*removed Users \{ id: 2 \}/);
});
