import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, it } from 'vitest';
import { root, runNode } from '../support/run-node';
import { blocks, blocksFor, commandsOf, COMMANDS_ELSEWHERE, pages, read } from './manual-blocks';

it('every block of code in the manual has a test', () => {
  expect(blocksFor(undefined).map(({ name }) => name)).toEqual([]);
});

it('every command that is excused from running is still in the manual', () => {
  const commands = blocks.filter(({ language }) => language === 'sh').flatMap(commandsOf);
  expect(Object.keys(COMMANDS_ELSEWHERE).filter((command) => !commands.includes(command))).toEqual([]);
});

it.each(blocksFor('copy'))('$name is a copy of a file that another test runs', (block) => {
  expect(block.code.replace(`// ${block.file}\n`, '')).toBe(block.original);
});

it('the manual explains every error code, and no other', () => {
  const declared = read('src/errors.ts').match(/(?<=\| ')\w+/g);
  const explained = read('docs/errors.md').match(/(?<=^\| `)[A-Z_]+/gm);
  expect(explained.sort()).toEqual(declared.sort());
});

it('the manual has a cure for every code of a warning, and quotes only real messages', () => {
  const source = readdirSync(join(root, 'src'), { recursive: true })
    .filter((file) => file.endsWith('.ts'))
    .map((file) => read(join('src', file)))
    .join('\n');
  const page = read('docs/left-behind.md');
  const codes = source.match(/(?<=\bwarn(?:Once)?\(\s*(?:[\w.]+,\s*)?')[A-Z_]+/g);
  expect(codes.filter((code) => !page.includes(`\`${code}\``))).toEqual([]);

  const quoted = Array.from(page.matchAll(/"(.+?)"/g)).flatMap(([, message]) => message.split('…'));
  expect(quoted.filter((words) => !source.includes(words.trim()))).toEqual([]);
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
