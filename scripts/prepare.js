// npm's `prepare`: builds before a pack, and during an install from git. There npm may not have installed the
// compiler (with --global it does not), so this needs nothing but Node.

// `npm ci` only installs: `npm start` and `npm test` build after it, and install-dependencies.js calls it.
if (process.env.npm_command !== 'ci') {
  await import('./install-dependencies.js');
  if (!process.exitCode) await import('./build.js');
}
