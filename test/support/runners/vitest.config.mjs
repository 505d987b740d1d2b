export default { test: { globals: true, include: ['test/support/runners/globals.js'] } };
