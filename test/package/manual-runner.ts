import ts from 'typescript';

const newSuite = () => ({ beforeAll: [], afterEach: [], afterAll: [], children: [] });

async function runSuite(suite, outerAfterEach = []) {
  const afterEach = [...suite.afterEach, ...outerAfterEach];
  for (const hook of suite.beforeAll) await hook();
  for (const child of suite.children) {
    if (child.children) await runSuite(child, afterEach);
    else for (const step of [child, ...afterEach]) await step();
  }
  for (const hook of suite.afterAll) await hook();
}

/**
 * Runs a block of the manual as a test runner would run a file. It may import `modules`, and takes `names` for
 * granted. A block that only sets up hooks is given `defaultTest`. Resolves to whether it had any hooks or tests.
 */
export async function runAsTestFile(code, { modules, names, defaultTest }) {
  const file = newSuite();
  let current = file;
  const it = (_, body) => current.children.push(body);
  it.each = (cases) => (title, body) => cases.forEach((value) => it(title, () => body(value)));
  const scope = {
    ...names,
    exports: {},
    require: (name) => modules[name],
    it,
    describe(_, define) {
      const outer = current;
      outer.children.push((current = newSuite()));
      define();
      current = outer;
    },
    beforeAll: (hook) => current.beforeAll.push(hook),
    afterEach: (hook) => current.afterEach.push(hook),
    afterAll: (hook) => current.afterAll.push(hook),
  };

  const script = ts.transpile(code, { module: ts.ModuleKind.CommonJS, target: ts.ScriptTarget.ES2022 });
  await new Function(...Object.keys(scope), `return (async () => { ${script} })()`)(...Object.values(scope));
  for (const [name, hook] of Object.entries(scope.exports.mochaHooks ?? {})) file[name].push(hook);

  if (file.children.length === 0 && file.afterEach.length > 0) file.children.push(defaultTest);
  await runSuite(file);
  return file.children.length > 0;
}
