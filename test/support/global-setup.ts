import { startServers } from './servers';

export default async function setup(project) {
  const { postgres, mysql, stop } = await startServers();
  project.provide('servers', { postgres, mysql });
  return stop;
}
