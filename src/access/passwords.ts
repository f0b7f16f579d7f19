import { createHmac, randomBytes } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import type { Clock } from '../base/clock.js';
import type { Log } from '../base/log.js';
import { invalidArgument, unauthenticated } from '../base/status-error.js';
import { HashChecker } from './hash-checker.js';
import { RotatingFiles } from './rotating-files.js';

const BCRYPT = /^\$2[aby]\$(0[4-9]|1[0-7])\$[./A-Za-z0-9]{53}$/;
const APR1 = /^\$apr1\$[./A-Za-z0-9]{1,8}\$[./A-Za-z0-9]{22}$/;
const MAX_VERDICTS = 4096;
/** `htpasswd` takes a name and a password of 255 bytes each, and apr1's time grows with the length. */
const MAX_LOGIN_BYTES = 512;

/** Each user's hash. A line that cannot be used lets nobody in, and is reported by its number alone. */
function parseHtpasswd(text: string, onBadLine: (problem: string) => void): Map<string, string> {
  const hashes = new Map<string, string>();
  for (const [index, line] of text.split('\n').entries()) {
    if (/^\s*(#|$)/.test(line)) continue;
    const [user = '', hash = ''] = line.trim().split(':');
    if (user === '' || !(BCRYPT.test(hash) || APR1.test(hash))) {
      onBadLine(`line ${index + 1} is not USER:HASH with a bcrypt or apr1 hash; make it with htpasswd -B`);
    } else if (!hashes.has(user)) {
      hashes.set(user, hash);
    }
  }
  return hashes;
}

/** The users of an `.htpasswd` file. */
export class Passwords {
  private readonly checker = new HashChecker();
  /** Verdicts are filed under a keyed hash, so that no password is kept. */
  private readonly secret = randomBytes(32);
  /** Apart from the others, so that guesses cannot push them out. */
  private readonly accepted = new LRUCache<string, true>({ max: MAX_VERDICTS });
  private readonly checks = new LRUCache<string, Promise<boolean>>({ max: MAX_VERDICTS });

  private constructor(private readonly file: RotatingFiles<Map<string, string>>) {}

  /** A bad line stops a start. Later it is only logged, so that it cannot keep a removed user in. */
  static async open(path: string, clock: Clock, log: Log): Promise<Passwords> {
    const key = 'sharing.htpasswd';
    let onBadLine = (problem: string): void => {
      throw invalidArgument(problem);
    };
    const parse = ([text = '']: string[]): Map<string, string> => parseHtpasswd(text, onBadLine);
    const file = await RotatingFiles.open({ key, paths: [path], parse, clock, log });
    onBadLine = (problem) => log.error(`${key} (${path}): ${problem}`);
    return new Passwords(file);
  }

  /** The user that an `authorization` header proves, or UNAUTHENTICATED. `peer` is the sender's address. */
  async userOf(authorization: string, peer: string): Promise<string> {
    const [, encoded = ''] = /^basic +([\w+/=-]+)$/i.exec(authorization) ?? [];
    const login = Buffer.from(encoded, 'base64');
    const [, user, password = ''] = /^([^:]*):(.*)$/s.exec(login.toString()) ?? [];
    if (user === undefined || login.length > MAX_LOGIN_BYTES) {
      throw unauthenticated('the authorization header is not "Basic" with a user name and a password');
    }
    const hashes = await this.file.current();
    // An unknown user costs a check too, so that the time taken does not tell who is known.
    const hash = hashes.get(user) ?? hashes.values().next().value;
    const isRight = hash !== undefined && (await this.matches(user, password, hash, peer));
    if (!isRight || !hashes.has(user)) throw unauthenticated('the user name or the password is wrong');
    return user;
  }

  close(): void {
    this.checker.close();
  }

  private async matches(user: string, password: string, hash: string, peer: string): Promise<boolean> {
    const key = createHmac('sha256', this.secret).update(`${hash}:${user}:${password}`).digest('base64');
    if (this.accepted.get(key)) return true;
    const check = this.checks.get(key) ?? this.checker.matches(password, hash, peer);
    this.checks.set(key, check);
    try {
      const isRight = await check;
      if (isRight) this.accepted.set(key, true);
      return isRight;
    } catch (error) {
      this.checks.delete(key);
      throw error;
    }
  }
}
