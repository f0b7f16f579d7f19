import assert from 'node:assert/strict';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BazelWorkspace, flagsFor, requireBazel } from '../fixtures/bazel.js';
import { Cleanup } from '../fixtures/cleanup.js';
import { startDaemon } from '../fixtures/daemon.js';
import { requireFuse, requireTools, toolPath } from '../fixtures/tools.js';

const TAG = '<img src=x onerror=alert(1)>';
const SCRIPT = '</pre><script>alert(2)</script>';
const BUILD = `load("//:rules.bzl", "gen")
gen(name = "copy", srcs = glob(["*.txt"]), outs = ["${TAG}.out"], cmd = 'cat page/*.txt > "$1"')
gen(name = "count", srcs = [":copy"], cmd = 'wc -c < "$SRCS" > "$1"')
gen(name = "broken", srcs = [":count"], cmd = 'printf "\\\\033[31merror:\\\\033[0m ${SCRIPT} API_TOKEN=hunter%d\\\\n" 2 >&2; exit 3')
`;
const CHROMIUM_FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
];

describe('the page in Chromium, after builds by Bazel', function () {
  this.timeout(600_000);
  const suite = new Cleanup();
  const surprises = [];
  let daemon, url, page;

  const shell = (script) =>
    daemon.shell(`clientd() { "${daemon.node}" "${daemon.project}/dist/cli/main.js" "$@"; }\n${script}`);
  const mainText = () => page.locator('main').innerText();
  const lineFor = (label) =>
    page.locator('.copy div', { hasText: label }).locator('code').first().textContent();
  const navigate = (act) => Promise.all([page.waitForEvent('load'), act()]);
  const follow = (name) => navigate(() => page.getByRole('link', { name }).first().click());

  async function tabTo(text) {
    for (let presses = 0; presses < 60; presses++) {
      await page.keyboard.press('Tab');
      if ((await page.locator(':focus').allInnerTexts())[0] === text) return;
    }
    assert.fail(`Tab does not reach "${text}"`);
  }

  before(async function () {
    requireFuse(this);
    requireBazel(this);
    requireTools(this, 'chromium');
    daemon = suite.add(await startDaemon());
    const workspace = suite.add(new BazelWorkspace());
    const folder = join(workspace.path, 'page');
    mkdirSync(folder);
    writeFileSync(join(folder, 'BUILD'), BUILD);
    const build = ['build', ...flagsFor(daemon), '--keep_going', '//page:all', '//:tree'];
    for (const content of ['first', SCRIPT]) {
      writeFileSync(join(folder, `${TAG}.txt`), content);
      const { stderr } = await workspace.run(build, { check: false });
      assert.match(stderr, /Exit 3/);
    }
    url = (await shell('clientd ui --no-open')).trim();

    const { chromium } = await import('playwright-core');
    const browser = suite.add(
      await chromium.launch({ executablePath: toolPath('chromium'), args: CHROMIUM_FLAGS }),
    );
    page = await browser.newPage({ permissions: ['clipboard-read', 'clipboard-write'] });
    page.on('request', (request) => request.url().startsWith(url) || surprises.push(request.url()));
    page.on('console', (message) => surprises.push(message.text()));
    page.on('pageerror', (error) => surprises.push(error.message));
  });
  after(() => suite.run());

  // The policy would stop a script or an image that got into a page, and the console would say so.
  afterEach('asks only its own origin, and breaks no policy', () =>
    assert.deepEqual(surprises.splice(0), []),
  );

  it('charts the traffic and lists the builds', async () => {
    await page.goto(url);
    assert.ok(await page.getByRole('img', { name: 'Hit rate over time' }).locator('rect.rest').count());
    assert.ok(await page.getByRole('img', { name: 'Bytes over time' }).locator('rect.hit').count());
    await follow('All builds');
    assert.equal(await page.locator('tbody tr', { hasText: '1 failed' }).count(), 2);
  });

  it('puts the failure first, with its log as masked text', async () => {
    await page.goto(`${url}timeline`);
    const targets = await page.locator('.timeline a').allInnerTexts();
    assert.deepEqual(targets, ['//page:broken', '//page:copy', '//page:count']);
    assert.equal(await page.locator('.failure pre').innerText(), `error: ${SCRIPT} API_TOKEN=[masked]`);
  });

  it('explains a build by the file named like a tag', async () => {
    await page.goto(`${url}timeline`);
    await follow('Why it ran');
    const cause = page.locator('.cause', { hasText: `page/${TAG}.txt` });
    await cause.locator('summary').press('Enter');
    assert.match(await cause.innerText(), /\/\/page:copy.*\/\/page:count/s);
    await navigate(() => cause.locator('del a').click());
    assert.equal(await page.locator('pre').innerText(), 'first');
  });

  it('leads to that file, with a path and a command that give its bytes', async () => {
    await page.goto(`${url}timeline`);
    await follow('//page:copy');
    assert.ok((await mainText()).includes(`bin/page/${TAG}.out`));
    for (const name of ['Browse its inputs', 'page/', TAG]) await follow(name);
    assert.equal(await page.locator('h1').innerText(), `${TAG}.txt`);
    assert.equal(await page.locator('pre').innerText(), SCRIPT);
    assert.equal(await page.locator('main img, main script').count(), 0);
    assert.equal((await daemon.run('cat', [await lineFor('In the mount')])).stdout, SCRIPT);
    assert.equal(await shell(await lineFor('Print it')), SCRIPT);
  });

  it('browses an output folder, with a path and a command that give its files', async () => {
    await page.goto(`${url}builds`);
    await navigate(() => page.locator('tbody a').last().click());
    for (const name of ['//:tree', 'bin/tree/', 'a/']) await follow(name);
    assert.match(await mainText(), /b c\.txt.*link → b\/c\/deep\.txt.*tool executable/s);
    assert.equal((await daemon.run('cat', [`${await lineFor('In the mount')}/b c.txt`])).stdout, 'odd\n');
    const download = `mkdir ~/got; cd ~/got; ${await lineFor('Download')} >/dev/null; cat */a/link`;
    assert.equal(await shell(download), 'deep\n');
  });

  it('goes by keyboard from the builds to a command that fails as the action did', async () => {
    await page.goto(url);
    for (const text of ['Builds', await page.locator('tbody a').first().innerText(), '//page:broken']) {
      await tabTo(text);
      await navigate(() => page.keyboard.press('Enter'));
    }
    await tabTo('Copy');
    await page.keyboard.press('Tab');
    await page.keyboard.press('Enter');
    await page.getByText('Copied').waitFor();
    const command = await page.evaluate('navigator.clipboard.readText()');
    assert.match(await shell(`${command} 2>&1 || echo "status $?"`), /alert\(2\).*status [1-9]/s);
  });

  it("follows the system's theme until one is chosen", async () => {
    const isDark = () =>
      page.evaluate('getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0] < 128');
    await page.goto(`${url}timeline`);
    assert.equal(await isDark(), false);
    await page.emulateMedia({ colorScheme: 'dark' });
    assert.equal(await isDark(), true);
    await follow('Light');
    await follow('//page:broken');
    assert.equal(await isDark(), false);
  });

  it('fits a narrow window', async () => {
    await page.setViewportSize({ width: 380, height: 700 });
    await page.goto(`${url}timeline`);
    for (const name of ['Why it ran', '//page:copy', 'Browse its inputs', 'Overview']) {
      assert.equal(await page.evaluate('document.documentElement.scrollWidth'), 380, `before ${name}`);
      await follow(name);
    }
  });
});
