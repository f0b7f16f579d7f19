import assert from 'node:assert/strict';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { Code } from '#clientd/base/status-error.js';
import { findNetrcLogin } from '#clientd/upstream/credentials/netrc.js';
import { redact } from '#clientd/upstream/credentials/redact.js';
import { retry } from '#clientd/upstream/retry.js';
import { startTlsFront } from '../fixtures/tls.js';
import { Echo, call, startEcho, useChannels } from './channel-rig.js';

const bearer = (token) => ({ authorization: `Bearer ${token}` });
const jwt = (exp) =>
  [{ alg: 'none' }, { exp }, 'x']
    .map((part) => Buffer.from(JSON.stringify(part)).toString('base64url'))
    .join('.');

describe("a cluster's credentials", () => {
  const rig = useChannels();
  const sent = () => rig.echo.seen.map(({ authorization }) => authorization?.replace('Bearer ', ''));
  const refuses = (answer, message) => assert.rejects(answer, { code: Code.UNAUTHENTICATED, message });
  function accept(...tokens) {
    rig.echo.judge = ({ authorization }) => {
      if (tokens.some((token) => authorization === `Bearer ${token}`)) return undefined;
      return { code: Code.UNAUTHENTICATED, details: `bad: ${authorization}` };
    };
  }
  function write(name, text) {
    writeFileSync(join(rig.home, name), text, { mode: 0o700 });
    return join(rig.home, name);
  }
  const helper = (script) => write('my helper', `#!/bin/sh\n${script}\n`);
  /** Gives token-1, token-2 and so on. */
  const countingHelper = (more = '') =>
    helper(`{ cat; echo " $1 $PWD"; } >>${rig.home}/runs
      echo '{"headers": {"Authorization": ["Bearer token-'$(wc -l <${rig.home}/runs)'"]}${more}}'`);
  const runs = () => readFileSync(join(rig.home, 'runs'), 'utf8').trim().split('\n');

  describe('from callers', () => {
    it('are forwarded if well known or listed, and remembered', async () => {
      const cluster = rig.open({ forwardHeaders: ['X-Mine'] });
      const headers = { ...bearer('abc'), 'x-buildbuddy-api-key': 'key', 'x-mine': 'mine' };
      assert.equal(cluster.credentialState().source, 'none');
      await cluster.ask({ ...headers, cookie: 'no' });
      await cluster.ask();
      for (const seen of rig.echo.seen) delete seen['user-agent'];
      assert.deepEqual(rig.echo.seen, [headers, headers]);
      assert.deepEqual(cluster.credentialState(), { source: 'remembered', expiresAtMs: undefined });
    });

    it('fail their own call when bad, and displace no good ones', async () => {
      accept('good');
      const cluster = rig.open({});
      await cluster.ask(bearer('good'));
      await refuses(cluster.ask(bearer('wrong')), /bad: Bearer \[redacted\]; .*came with the call/);
      await cluster.ask();
      assert.deepEqual(sent(), ['good', 'wrong', 'good']);
    });

    it('are not quoted when gRPC cannot carry them', async () => {
      const cluster = rig.open({});
      for (const token of ['hunter2\u00a0', 'hunter2\tx']) {
        const message = /\): the header "authorization" is not one line of printable ASCII$/;
        await refuses(cluster.ask(bearer(token)), message);
      }
      assert.doesNotMatch(JSON.stringify(cluster.health()), /hunter2/);
      assert.deepEqual(sent(), []);
    });

    it('give way to the next once they are refused', async () => {
      const cluster = rig.open({});
      await cluster.ask(bearer('first'));
      await cluster.ask(bearer('second'));
      accept('first');
      await cluster.ask();
      await cluster.ask();
      assert.deepEqual(sent().slice(2), ['second', 'first', 'first']);
    });

    it('say when they expired and how to renew them, with no retry', async () => {
      const cluster = rig.open({});
      await cluster.ask(bearer(jwt(1_000_000_000)));
      accept();
      const message = /^cluster "main" .*remembered .* expired at 2001-09-09.*run a build/;
      await refuses(retry(cluster.ask.bind(null, {}), call({}, { retryForMs: 60_000 }), rig.clock), message);
      assert.equal(rig.echo.seen.length, 2);
      assert.equal(cluster.credentialState().expiresAtMs, 1e12);
      const { lastSuccessAtMs, lastFailure } = cluster.health();
      assert.ok(lastSuccessAtMs <= lastFailure.atMs);
      assert.match(lastFailure.message, message);
    });

    it('go to the bes URL too, whose verdict is not remembered', async () => {
      const bes = rig.add(await startEcho());
      const cluster = rig.open({ bes: bes.url });
      await cluster.ask(bearer('main'));
      await cluster.bes.unary(Echo.once, 'x', call(bearer('events')));
      await cluster.bes.unary(Echo.once, 'x', call());
      assert.deepEqual(
        bes.seen.map(({ authorization }) => authorization),
        ['Bearer events', 'Bearer main'],
      );
    });
  });

  describe('from fixed headers', () => {
    it("come from a file, the environment or the config, under a caller's", async () => {
      const authorization = { file: write('token', 'one\n'), prefix: 'Bearer ' };
      const headers = { authorization, 'x-key': { env: 'KEY' }, 'X-Team': 'tools' };
      const cluster = rig.open({ headers }, { KEY: 'k' });
      await cluster.ask(bearer('mine'));
      await cluster.ask();
      for (const text of ['', 'two']) {
        write('token', text);
        rig.skip(2000);
        await cluster.ask();
      }
      assert.deepEqual(sent(), ['mine', 'one', 'one', 'two']);
      assert.ok(rig.echo.seen.every((seen) => seen['x-key'] === 'k' && seen['x-team'] === 'tools'));
    });

    it('are read again at once on a refusal', async () => {
      const cluster = rig.open({ headers: { authorization: { file: write('token', 'Bearer one') } } });
      accept('two');
      await refuses(cluster.ask(), /write a valid value to .*token$/);
      write('token', 'Bearer two');
      assert.equal(await cluster.ask(), 'hello');
    });

    it('name a bad source, but not its text', async () => {
      const ask = (authorization) => rig.open({ headers: { authorization } }).ask();
      await refuses(ask({ env: 'UNSET' }), /not set; set \$UNSET and restart/);
      await refuses(ask({ file: '~/absent' }), /absent: no such file/);
      await refuses(ask({ file: rig.home }), /not a regular file/);
      await refuses(ask({ file: write('token', 'hunter2\nmore') }), /^(?!.*hunter2).*not one line/s);
    });
  });

  describe('from a helper', () => {
    it('cost one run for many calls, and one more when all are refused', async () => {
      const cluster = rig.open({ credentialHelper: countingHelper() });
      const askMany = () => Promise.all(Array.from({ length: 30 }, () => cluster.ask()));
      await askMany();
      assert.deepEqual(runs(), [`{"uri":"http://127.0.0.1:${rig.echo.port}/"} get /`]);
      accept('token-2');
      await askMany();
      accept();
      await refuses(askMany(), /credential helper were refused; log in again/);
      assert.equal(runs().length, 2);
    });

    it('are renewed shortly before they expire', async () => {
      const expiresAtMs = Date.now() + 3_600_000;
      const expires = `, "expires": "${new Date(expiresAtMs).toISOString()}"`;
      const cluster = rig.open({ credentialHelper: countingHelper(expires) });
      for (const skipMs of [0, 3_000_000, 590_000]) {
        rig.skip(skipMs);
        await cluster.ask();
      }
      assert.deepEqual(sent(), ['token-1', 'token-1', 'token-2']);
      assert.deepEqual(cluster.credentialState(), { source: 'helper', expiresAtMs });
    });

    it('are renewed under a download, and for the next try of an upload', async () => {
      const { relay } = rig.open({ credentialHelper: countingHelper() });
      accept('token-2');
      const stream = relay.receive('download', Echo.watch, 'first', call())[Symbol.asyncIterator]();
      assert.equal((await stream.next()).value, 'first');
      await stream.return();
      accept('token-3');
      rig.skip(10_000);
      await assert.rejects(relay.send(Echo.join, ['a'], call()), { code: Code.UNAVAILABLE });
      assert.equal(await relay.send(Echo.join, ['a', 'b'], call()), 'ab');
    });

    for (const [script, reason] of [
      ['echo hunter2; echo hunter2 >&2; exit 3', 'exit code 3'],
      ['echo hunter2', 'did not print JSON'],
      [`echo '{"headers": {"a": ["hunter2 é"]}}'`, 'cannot carry'],
      [`echo '{"expires": "hunter"}'`, 'RFC 3339'],
      ['yes hunter2', 'wrote over'],
      ['exec /absent/program', 'not found'],
    ]) {
      it(`report "${reason}" without the output`, () =>
        refuses(
          rig.open({ credentialHelper: helper(script) }).ask(),
          new RegExp(`^(?!.*hunter).*${reason}`, 's'),
        ));
    }

    it('time out', () =>
      refuses(
        rig.open({ credentialHelper: { path: helper('sleep 30'), timeout: '100ms' } }).ask(),
        /in 100 ms/,
      ));

    it('do not wait for what the helper leaves running', async () => {
      const credentialHelper = { path: helper(`echo '{}'; sleep 3 &`), timeout: '2s' };
      assert.equal(await rig.open({ credentialHelper }).ask(), 'hello');
    });
  });

  describe('from netrc', () => {
    it('are used unasked only over TLS', async () => {
      write('.netrc', 'machine 127.0.0.1 login me password hunter2');
      const { url, tls } = rig.add(await startTlsFront(rig.echo.url));
      for (const keys of [{ url, tls }, { url, tls, netrc: false }, {}, { netrc: '~/.netrc' }])
        await rig.open(keys).ask();
      const basic = `Basic ${btoa('me:hunter2')}`;
      assert.deepEqual(sent(), [basic, undefined, undefined, basic]);
      rig.echo.judge = () => ({ code: Code.UNAUTHENTICATED, details: 'me:hunter2 is wrong' });
      await refuses(rig.open({ url, tls }).ask(), /me:\[redacted\] is wrong; .*\.netrc$/);
    });

    it('go to a plain-text bes URL only if the config names the file', async () => {
      write('.netrc', 'machine 127.0.0.1 login me password hunter2');
      const { url, tls } = rig.add(await startTlsFront(rig.echo.url));
      const plain = rig.echo.url;
      for (const keys of [{ bes: plain }, { bes: url }, { bes: plain, netrc: '~/.netrc' }])
        await rig.open({ url, tls, ...keys }).bes.unary(Echo.once, 'x', call());
      const basic = `Basic ${btoa('me:hunter2')}`;
      assert.deepEqual(sent(), [undefined, basic, basic]);
    });

    it("are the host's own, whatever surrounds them", () => {
      const word = fc.oneof(
        fc.string({ minLength: 1 }),
        fc.constantFrom('machine', 'default', '#', 'macdef'),
      );
      const quoted = (text) => `"${text.replace(/["\\]/g, '\\$&')}"`;
      const property = fc.property(word, word, (login, password) => {
        const entry = `login ${quoted(login)}\n\tpassword ${quoted(password)}`;
        const text = `# machine b login no\nmachine a ${entry}\nmacdef m\nmachine b login no\n
          machine B ${entry} default login no password no`;
        assert.deepEqual(findNetrcLogin(text, 'b'), { login, password });
        assert.equal(findNetrcLogin(text, 'c'), undefined);
      });
      fc.assert(property, { seed: 1 });
    });
  });

  it('are taken out of any text, even in part', () => {
    const property = fc.property(fc.stringMatching(/^[A-Z0-9]{20,60}$/), fc.nat(10), (token, start) => {
      const headers = new Map([['authorization', [`Bearer ${token}`]]]);
      assert.equal(redact(`no ${token.slice(start, start + 9)}... here`, headers), 'no [redacted]... here');
    });
    fc.assert(property, { seed: 1 });
  });
});
