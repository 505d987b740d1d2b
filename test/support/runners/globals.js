// Jest, Vitest and Mocha. Mocha has its own names for the hooks around a suite.
require('./suite')({ beforeAll: globalThis.before, afterAll: globalThis.after, ...globalThis });
