module.exports = { User: [{ email: 'from a module', settings: { dark: true }, createdAt: new Date(0) }] };
