import assert from 'node:assert/strict';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import { parseEndpoint } from '#clientd/config/endpoint.js';

const parse = (url) => parseEndpoint(url, '/home/u');
const tcp = (host, port, tls) => ({ kind: 'tcp', host, port, tls });

describe('parseEndpoint', () => {
  const spellings = {
    'remote.example.com': tcp('remote.example.com', 443, true),
    'remote.example.com:8980': tcp('remote.example.com', 8980, true),
    'grpcs://remote.example.com/': tcp('remote.example.com', 443, true),
    'grpc://build_farm': tcp('build_farm', 80, false),
    'grpc://[::1]:8980': tcp('::1', 8980, false),
    'unix:/srv/casd.sock': { kind: 'unix', path: '/srv/casd.sock' },
    'unix:///srv/casd.sock': { kind: 'unix', path: '/srv/casd.sock' },
    'unix:~/casd.sock': { kind: 'unix', path: '/home/u/casd.sock' },
  };
  for (const [url, endpoint] of Object.entries(spellings)) {
    it(`reads ${url}`, () => assert.deepEqual(parse(url), endpoint));
  }

  it('says what is wrong with a URL', () => {
    const faults = {
      '': /not a cluster's URL/,
      'grpc://': /not a cluster's URL/,
      'grpc://[nope]:1': /not a cluster's URL/,
      'ftp://example.com': /unsupported scheme "ftp"/,
      'grpc://example.com/main': /--remote_instance_name/,
      'grpc://example.com:65536': /port/,
      's3://': /names no bucket/,
      'azblob://c/a//b': /empty part/,
      'https://h/a/../b': /empty part/,
      'http://h:70000': /not an HTTP cache's URL/,
      'file://host/cache': /names no folder/,
      'unix:casd.sock': /must start with/,
      'unix://host/casd.sock': /names a host/,
      [`unix:/${'x'.repeat(107)}`]: /limit of 107 bytes/,
    };
    for (const [url, message] of Object.entries(faults)) assert.throws(() => parse(url), { message }, url);
  });

  it('refuses a password without repeating it', () => {
    assert.throws(
      () => parse('grpcs://me:hunter2@example.com'),
      ({ message }) => /password/.test(message) && !message.includes('hunter2'),
    );
  });

  it('gives a usable endpoint or INVALID_ARGUMENT for any text', () => {
    const piece = fc.constantFrom(
      'grpc',
      's',
      '://',
      'unix:',
      ':',
      '/',
      '[',
      ']',
      '::1',
      'a.b',
      '0',
      '80',
      ' ',
      '\n',
    );
    const holds = (pieces) => {
      try {
        const { kind, path, host, port } = parse(pieces.join(''));
        return kind === 'unix' ? path.startsWith('/') : /^[\w.:-]+$/.test(host) && port >= 1 && port <= 65535;
      } catch (error) {
        return error.code === Code.INVALID_ARGUMENT;
      }
    };
    fc.assert(fc.property(fc.array(piece, { maxLength: 6 }), holds), { seed: 1, numRuns: 2000 });
  });
});
