import { expect, it } from 'vitest';
import { onEachDatabase, onePerFamily } from '../support/databases';
import { openProject } from '../support/projects';

onEachDatabase((target) => {
  it("lists sequelize-cli's models, and fails while one needs a definition", async () => {
    const project = await openProject(target, {
      'factories.js': `require('sequelize-tidy').defineFactory(require('./models').Note, () => ({ text: 'x!!' }), { default: true });`,
    });
    await project.create(project.name);
    await project.sql(
      project.name,
      "CREATE TABLE notes (id int PRIMARY KEY, text varchar(20) NOT NULL, CONSTRAINT odd CHECK (substr(text, 2, 2) = '!!'))",
    );
    expect(await project.command(['check-factories'])).toMatchObject({
      code: 1,
      output: expect.stringMatching(/^Note {2}Cannot make up a value for Note.text.*\n0 of 1 models/),
    });
    expect(await project.command(['check-factories', 'factories.js'])).toMatchObject({
      code: 0,
      output: 'Note  ok\n1 of 1 models can be created.\n',
    });
    expect(await project.sql(project.name, 'SELECT id FROM notes')).toEqual([]);
    expect(await project.command(['check-factories', 'absent.js'])).toMatchObject({ code: 2 });
    expect(await project.command(['check-factories', '--url', project.url])).toMatchObject({
      code: 2,
      output: expect.stringContaining('--models'),
    });
  });
}, onePerFamily);
