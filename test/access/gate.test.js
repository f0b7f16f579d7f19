import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { join } from 'node:path';
import { hashSync } from 'bcryptjs';
import { Gate } from '#clientd/access/gate.js';
import { Passwords } from '#clientd/access/passwords.js';
import { Code } from '#clientd/base/status-error.js';
import { findLocations } from '#clientd/config/locations.js';
import { parseConfig } from '#clientd/config/parse-config.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { temporaryDirectory } from '../fixtures/temporary.js';
import { TestAuthority } from '../fixtures/tls.js';

const parse = (value) => parseConfig(value, 'f', findLocations({ HOME: '/home/u' }));
const basic = (login) => `Basic ${Buffer.from(login).toString('base64')}`;
const bcrypt = (password) => hashSync(password, 4).replace('$2b$', '$2y$');
const apr1 = (password) => execFileSync('openssl', ['passwd', '-apr1', password]).toString().trim();

describe('who gets in', () => {
  const cleanup = new Cleanup();
  let nowMs, logged, directory, htpasswd;
  const clock = { nowMs: () => nowMs };
  const record = (message) => logged.push(message);
  const log = { debug: record, info: record, warn: record, error: record };

  beforeEach(() => {
    [nowMs, logged, directory] = [0, [], temporaryDirectory('gate')];
    htpasswd = join(directory, 'users');
    writeFileSync(htpasswd, `# team\nann:${bcrypt('a:é')}\r\nbob:${apr1('bé')}\n`);
  });
  afterEach(() => cleanup.run());

  /** Gives a function that makes one request, and tells who it was from or why it was refused. */
  async function listen(keys, { isOwner = false } = {}) {
    const { sharing } = parse({ sharing: keys });
    const routes = { forGuests: () => ({}) };
    const gate = cleanup.add(await Gate.open({ sharing, routes, isOwner: async () => isOwner, clock, log }));
    const role = (caller) => (caller.isOwner ? 'owner' : caller.mayWrite ? 'writer' : 'reader');
    const server = http.createServer(async (request, response) => {
      response.end(String(await gate.httpCallerOf(request).then(role, ({ code }) => code)));
    });
    const serve = (socket) => server.emit('connection', socket);
    const url = await gate.listen({ host: '127.0.0.1', port: 0 }, 'http', serve);
    const ask = async (headers = {}, options = {}) => {
      const request = (sharing.tls ? https : http).get(url, { headers, agent: false, ...options });
      const [response] = await once(request, 'response');
      const text = (await response.toArray()).join('');
      return Number(text) || text;
    };
    return Object.assign(ask, { url });
  }

  it('refuses an address beyond loopback until something guards it', () => {
    const guards = [{ htpasswd }, { tls: { cert: '/c', key: '/k', clientCa: '/a' } }, { anonymous: 'read' }];
    for (const protocol of ['grpc', 'http']) {
      for (const listen of ['0.0.0.0:1', '[::]:1', ['127.0.0.1:1', '192.0.2.1:1']]) {
        const refusal = new RegExp(`${protocol}.listen: .*not a loopback address.*sharing.anonymous`);
        for (const sharing of [{}, { tls: { cert: '/c', key: '/k' } }])
          assert.throws(() => parse({ [protocol]: { listen }, sharing }), refusal);
        for (const sharing of guards) parse({ [protocol]: { listen }, sharing });
      }
    }
  });

  it('refuses to read its files from the mount', () => {
    assert.throws(
      () => parse({ sharing: { htpasswd: '~/clientd/scratch/u' } }),
      /sharing: .*inside the mount/,
    );
  });

  it('knows users by bcrypt and apr1 passwords', async () => {
    const ask = await listen({ htpasswd, readOnlyUsers: ['bob'] });
    assert.equal(await ask({ authorization: basic('ann:a:é') }), 'writer');
    assert.equal(await ask({ authorization: basic('bob:bé') }), 'reader');
    const bad = [...['ann:no', 'bob:no', 'eve:a:é', 'ann', ':'].map(basic), 'Bearer x', ''];
    for (const authorization of bad) assert.equal(await ask({ authorization }), Code.UNAUTHENTICATED);
    assert.equal(await ask(), Code.UNAUTHENTICATED);
  });

  it('never takes a bad password for none', async () => {
    const anyone = await listen({ htpasswd, anonymous: 'read' });
    const owner = await listen({ htpasswd }, { isOwner: true });
    assert.deepEqual([await anyone(), await owner()], ['reader', 'owner']);
    for (const ask of [anyone, owner]) {
      assert.equal(await ask({ authorization: basic('ann:no') }), Code.UNAUTHENTICATED);
    }
  });

  it('follows the password file, past a bad line', async () => {
    const ask = await listen({ htpasswd });
    assert.equal(await ask({ authorization: basic('ann:a:é') }), 'writer');
    writeFileSync(htpasswd, `ann:${bcrypt('new')}\ncat:plaintext\n`);
    nowMs += 1000;
    for (const login of ['ann:a:é', 'bob:bé', 'cat:plaintext'])
      assert.equal(await ask({ authorization: basic(login) }), Code.UNAUTHENTICATED);
    assert.equal(await ask({ authorization: basic('ann:new') }), 'writer');
    assert.match(logged.join(), /line 2 is not USER:HASH/);
    assert.doesNotMatch(logged.join(), /plaintext/);
    await assert.rejects(listen({ htpasswd }), /sharing.htpasswd .*line 2/);
  });

  it('bounds the checks of guesses, and needs none for a password that it has seen', async () => {
    const passwords = cleanup.add(await Passwords.open(htpasswd, clock, log));
    const check = (login, peer = 'a') => passwords.userOf(basic(login), peer).catch(({ code }) => code);
    const same = await Promise.all(Array.from({ length: 100 }, () => check('ann:a:é')));
    assert.deepEqual(new Set(same), new Set(['ann']));
    const guesses = Array.from({ length: 20 }, (_, index) => check(`ann:${index}`));
    assert.deepEqual(await Promise.all([check('ann:a:é'), check('bob:bé', 'b')]), ['ann', 'bob']);
    assert.equal((await Promise.all(guesses)).filter((code) => code === Code.UNAVAILABLE).length, 12);
  });

  it('refuses a page from another origin, and a name that is not its own', async () => {
    const ask = await listen({ hosts: ['Cache.example'] }, { isOwner: true });
    const own = [{}, { origin: ask.url }, { host: 'localhost:1' }, { host: 'cache.example' }];
    for (const headers of own) assert.equal(await ask(headers), 'owner');
    const foreign = [
      ...['http://other.example', 'http://127.0.0.1:1', 'null'].map((origin) => ({ origin })),
      ...['cross-site', 'same-site'].map((site) => ({ 'sec-fetch-site': site })),
      { host: 'other.example', origin: 'http://other.example' },
      { host: 'localhost.other.example', authorization: basic('a:b') },
    ];
    for (const headers of foreign) assert.equal(await ask(headers), Code.PERMISSION_DENIED);
  });

  it('knows users by their certificates, and follows its own through a rotation', async () => {
    const [first, second] = [new TestAuthority(), new TestAuthority()];
    const tls = { cert: join(directory, 'c'), key: join(directory, 'k'), clientCa: first.caFile };
    const [old, fresh] = [first.issue('server'), second.issue('server')];
    copyFileSync(old.certFile, tls.cert);
    copyFileSync(old.keyFile, tls.key);
    const ask = await listen({ tls, readOnlyUsers: ['bob'] });
    const pem = ({ certFile, keyFile }) => ({ cert: readFileSync(certFile), key: readFileSync(keyFile) });
    const ann = pem(first.issue('ann'));
    const ca = readFileSync(first.caFile);
    assert.equal(await ask({}, { ca, ...ann }), 'writer');
    assert.equal(await ask({}, { ca, ...pem(first.issue('bob')) }), 'reader');
    assert.equal(await ask({}, { ca }), Code.UNAUTHENTICATED);
    const forged = await ask({}, { ca, ...pem(second.issue('ann')) }).catch(({ code }) => code);
    assert.ok([Code.UNAUTHENTICATED, 'ECONNRESET'].includes(forged), String(forged));

    copyFileSync(fresh.certFile, tls.cert);
    nowMs += 1000;
    assert.equal(await ask({}, { ca, ...ann }), 'writer');
    assert.match(logged.join(), /cannot use sharing.tls/);
    copyFileSync(fresh.keyFile, tls.key);
    nowMs += 1000;
    assert.equal(await ask({}, { ca: readFileSync(second.caFile), ...ann }), 'writer');
  });
});
