import assert from 'node:assert/strict';
import { maskArguments, maskText, maskValue } from '../../dist/insight/mask-secrets.js';

describe('masking secrets', () => {
  it('masks what looks like a secret in a text', () => {
    const pem = (word) => `-----${word} RSA PRIVATE KEY-----`;
    const cases = [
      ['export API_TOKEN=abc; ls', 'export API_TOKEN=[masked] ls'],
      ['--action_env=DB_PASSWORD="a b" x', '--action_env=DB_PASSWORD=[masked] x'],
      ['login --password hunter2 now', 'login --password [masked] now'],
      ['{"clientSecret": "a\\"b", "id": 1}', '{"clientSecret": [masked], "id": 1}'],
      ['https://me:p@ss@host/x?sig=abc&b=1', 'https://me:[masked]@host/x?sig=[masked]&b=1'],
      ['Authorization: Basic bWU6cHc=\nnext', 'Authorization: [masked]\nnext'],
      [`git clone https://${'a1'.repeat(20)}@host/x`, 'git clone https://[masked]@host/x'],
      ['curl -u me:hunter2 x; docker run -u 1:2 y', 'curl -u me:[masked] x; docker run -u 1:2 y'],
      ['db:\n  password: a b\n  port: 1', 'db:\n  password: [masked]\n  port: 1'],
      ['cc -DPASS=abc', 'cc -DPASS=[masked]'],
      ['argument "--token=[masked]" was added', 'argument "--token=[masked]" was added'],
      ['sent Bearer abcdefgh.123', 'sent Bearer [masked]'],
      [`got ghp_${'a'.repeat(36)}.`, 'got [masked].'],
      [`${pem('BEGIN')}\nabc\n${pem('END')}`, `${pem('BEGIN')}[masked]${pem('END')}`],
      [`${pem('BEGIN')}\ncut short`, `${pem('BEGIN')}[masked]`],
    ];
    for (const [text, masked] of cases) assert.equal(maskText(text), masked);
  });

  it('leaves digests, paths and ordinary names', () => {
    const text = `${'ab12'.repeat(16)}/12 src/token.c:3: PWD=/x AUTHOR=me TOKEN_FILE=/a tokenizer=b http://h:80/a@b`;
    assert.equal(maskText(text), text);
  });

  it('masks a value by its name or its shape', () => {
    assert.equal(maskValue('AWS_SECRET_ACCESS_KEY', 'a b'), '[masked]');
    assert.equal(maskValue('PROXY', 'http://a:b@c'), 'http://a:[masked]@c');
    assert.equal(maskValue('PATH', '/bin'), '/bin');
  });

  it('masks whole arguments', () => {
    assert.deepEqual(maskArguments(['cc', '--password', 'a b', '--env=API_KEY=c d', '-O2']), [
      'cc',
      '--password',
      '[masked]',
      '--env=API_KEY=[masked]',
      '-O2',
    ]);
  });

  it('masks the password after a user, and a quoted line of a param file', () => {
    assert.deepEqual(maskArguments(['-u', 'me:pw', "'-DTOKEN=a b'"]), [
      '-u',
      'me:[masked]',
      "'-DTOKEN=[masked]",
    ]);
  });

  it('gets through megabytes of near matches', () => {
    for (const piece of [
      'a',
      'a=',
      'eyJ',
      'eyJ-',
      '://a:',
      ':',
      'token="',
      '--',
      'bearer ',
      ' ',
      'x-',
      '-u ',
    ]) {
      assert.ok(maskText(piece.repeat(300_000)).length > 0);
    }
  });
});
