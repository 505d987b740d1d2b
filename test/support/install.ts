import { cpSync, readdirSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';

const root = join(__dirname, '..', '..');

/** A copy and not a link, since runners treat what lies outside node_modules as the project's own code. */
export function install(modules) {
  for (const part of ['dist', 'package.json'])
    cpSync(join(root, part), join(modules, 'sequelize-tidy', part), { recursive: true });
  // Mocha looks for the entry from where it is itself.
  cpSync(join(root, 'node_modules', 'mocha'), join(modules, 'mocha'), { recursive: true, dereference: true });
  for (const name of readdirSync(join(root, 'node_modules')).filter((one) => !/^(\.|mocha$)/.test(one)))
    symlinkSync(join(root, 'node_modules', name), join(modules, name));
}
