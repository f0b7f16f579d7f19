import assert from 'node:assert/strict';
import { allowsMount } from '#clientd/cli/doctor/apparmor-rules.js';

const PROFILE = `
@{HOMEDIRS}=/home/
@{HOMEDIRS}+=/net/home/
@{HOME}=@{HOMEDIRS}/*/ /root/
profile fusermount3 /usr/bin/fusermount3 {
  mount fstype=fuse.* options=(nosuid,nodev) -> @{HOME}/**/,
  mount fstype=fuse.* -> /mnt/{,**/}, # and below
  mount -> /run/user/[0-9]*/**/,
  deny mount -> /mnt/secret/,
  # mount -> /srv/**/,
  umount /data/**/,
}`;

describe("AppArmor's mount rules", () => {
  for (const path of [
    '/home/me/clientd',
    '/net/home/me/a/b',
    '/root/c',
    '/mnt',
    '/mnt/a',
    '/run/user/1000/c',
  ]) {
    it(`allow ${path}`, () => assert.equal(allowsMount(PROFILE, path), true));
  }
  for (const path of ['/home/me', '/srv/c', '/data/c', '/mnt/secret', '/mntx', '/run/user/x/c']) {
    it(`refuse ${path}`, () => assert.equal(allowsMount(PROFILE, path), false));
  }
  it('refuse nothing in complain mode', () => {
    assert.equal(allowsMount(PROFILE.replace('3 {', '3 flags=(complain) {'), '/srv/c'), true);
  });
});
