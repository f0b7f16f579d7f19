import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { mkdirSync, readdirSync, realpathSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { commandScript } from '#clientd/reapi/command-script.js';
import { removeTemporary, temporaryDirectory } from '../fixtures/temporary.js';

const pieces = [...'\'"\\\n\t $`*?~#;&|(){}!-=aé🙂\x01\x7f', '$(id)', '--', '-i'];
const text = (minLength, unit = pieces) =>
  fc.string({ unit: fc.constantFrom(...unit), minLength, maxLength: 5 });
const variableName = text(
  1,
  pieces.filter((piece) => piece !== '='),
);

describe('commandScript', () => {
  let directory;
  let count = 0;
  before(() => (directory = realpathSync(temporaryDirectory('script'))));
  after(() => removeTemporary(directory));

  /** Runs the script from a new input root, in which `programs` lead to `target`. */
  function run(command, programs = [], target = '/bin/sh') {
    const root = join(directory, `${count++}`);
    const cwd = join(root, command.workingDirectory ?? '');
    mkdirSync(join(cwd, 'bin'), { recursive: true });
    for (const program of programs) symlinkSync(target, join(cwd, 'bin', program));
    writeFileSync(`${root}.sh`, commandScript(command));
    const env = { PATH: '/usr/bin:/bin', CDPATH: '/', LEAKED: '1' };
    return { root, cwd, ...spawnSync('/bin/sh', [`${root}.sh`], { cwd: root, env, encoding: 'utf8' }) };
  }

  it('passes on exactly the arguments, the environment and the working directory', () => {
    const report = 'cat /proc/$$/cmdline /proc/$$/environ; readlink /proc/$$/cwd';
    const commands = fc.record({
      program: text(1).filter((name) => name !== '.'),
      args: fc.array(text(0), { maxLength: 4 }),
      variables: fc.uniqueArray(fc.tuple(variableName, text(0)), {
        selector: ([name]) => name,
        maxLength: 4,
      }),
      workingDirectory: text(0),
      parent: text(1),
    });
    const holds = ({ program, args, variables, workingDirectory, parent }) => {
      const all = [...variables, ['PATH', 'bin:/usr/bin:/bin']];
      const command = {
        arguments: [program, '-c', report, ...args],
        environmentVariables: all.map(([name, value]) => ({ name, value })),
        workingDirectory,
        outputPaths: [`${parent}/deep/out`],
      };
      const { cwd, stdout, stderr } = run(command, [program]);
      const expected = [...command.arguments, ...all.map((pair) => pair.join('=')), `${cwd}\n`];
      assert.deepEqual(stdout.split('\0'), expected, stderr);
      assert.deepEqual(readdirSync(join(cwd, parent, 'deep')), []);
    };
    const plain = { args: [], variables: [], workingDirectory: '-', parent: '-p' };
    const examples = ['-', '-i', 'a=b'].map((program) => [{ ...plain, program }]);
    fc.assert(fc.property(commands, holds), { seed: 5, numRuns: 100, examples });
  });

  it('sets no variable of its own, and finds a relative program from the working directory', () => {
    for (const name of ['env', 'a=b']) {
      const command = { arguments: [`bin/${name}`], workingDirectory: 'w' };
      const { status, stdout } = run(command, [name], '/usr/bin/env');
      assert.deepEqual([status, stdout], [0, '']);
    }
  });

  it("gives the program's exit code", () => {
    assert.equal(run({ arguments: ['/bin/sh', '-c', 'exit 7'] }).status, 7);
  });

  it('takes the older output fields only without output_paths', () => {
    const command = { arguments: ['/bin/true'], outputFiles: ['f/x'], outputDirectories: ['d/y', ''] };
    assert.deepEqual(readdirSync(run(command).cwd, { recursive: true }).sort(), ['bin', 'd', 'f']);
    assert.deepEqual(readdirSync(run({ ...command, outputPaths: ['p/x'] }).cwd).sort(), ['bin', 'p']);
    const { root } = run({ ...command, workingDirectory: 'w', outputPaths: ['../up/x'] });
    assert.ok(statSync(join(root, 'up')).isDirectory());
  });

  it('refuses what it cannot run safely', () => {
    for (const [fields, message] of [
      [{ arguments: [] }, /no program/],
      [{ arguments: ['a', '\0'] }, /NUL/],
      [{ workingDirectory: '/tmp' }, /leaves the input root/],
      [{ workingDirectory: 'a/../..' }, /leaves the input root/],
      [{ outputPaths: ['/x'] }, /leaves the input root/],
      [{ workingDirectory: 'a', outputFiles: ['../../x'] }, /leaves the input root/],
      [{ environmentVariables: [{ name: 'a=b' }] }, /cannot be the name/],
      [{ environmentVariables: [{ name: '' }] }, /cannot be the name/],
    ]) {
      assert.throws(() => commandScript({ arguments: ['true'], ...fields }), message);
    }
  });
});
