export interface NetrcLogin {
  login: string;
  password: string;
}

/** A quoted string or a word, after any blank space. */
const TOKEN = /\s*(?:"((?:[^"\\]|\\.)*)"|(\S+))/y;

/** The first entry for a host. `default` is passed over: it would give one password to every cluster. */
export function findNetrcLogin(text: string, host: string): NetrcLogin | undefined {
  let position = 0;
  const next = (): string | undefined => {
    TOKEN.lastIndex = position;
    const match = TOKEN.exec(text);
    if (!match) return undefined;
    position = TOKEN.lastIndex;
    return match[2] ?? match[1]?.replace(/\\(.)/g, '$1');
  };
  const skipTo = (end: RegExp): void => {
    const distance = text.slice(position).search(end);
    position = distance < 0 ? text.length : position + distance;
  };

  let found: NetrcLogin | undefined;
  for (let word = next(); word !== undefined; word = next()) {
    if (word.startsWith('#')) skipTo(/\n/);
    else if (word === 'macdef') skipTo(/\n\r?\n/);
    else if (word === 'account') next();
    else if (word === 'login' || word === 'password') {
      const value = next() ?? '';
      if (found) found[word] = value;
    } else if (word === 'machine' || word === 'default') {
      if (found) break;
      const isWanted = word === 'machine' && next()?.toLowerCase() === host.toLowerCase();
      if (isWanted) found = { login: '', password: '' };
    }
  }
  return found?.login || found?.password ? found : undefined;
}
