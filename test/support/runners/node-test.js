const { describe, it, beforeEach, afterEach, before, after } = require('node:test');

require('./suite')({ describe, it, beforeEach, afterEach, beforeAll: before, afterAll: after });
