const MAX_VARIABLE_DEPTH = 8;
/** Stands for a variable that no file defines. It matches anything, so that it never causes a finding. */
const UNKNOWN = '**';

function readVariables(text: string): Map<string, string[]> {
  const variables = new Map<string, string[]>();
  for (const [, name = '', values = ''] of text.matchAll(/^\s*@\{(\w+)\}\s*\+?=(.*)$/gm)) {
    const words = values.replaceAll('"', '').trim().split(/\s+/);
    variables.set(name, [...(variables.get(name) ?? []), ...words]);
  }
  return variables;
}

function expand(glob: string, variables: Map<string, string[]>, depth = 0): string {
  return glob.replace(/@\{(\w+)\}/g, (_, name: string) => {
    const values = variables.get(name);
    if (!values || depth === MAX_VARIABLE_DEPTH) return UNKNOWN;
    return `{${values.map((value) => expand(value, variables, depth + 1)).join(',')}}`;
  });
}

function toPattern(glob: string): RegExp {
  // AppArmor folds the doubled slashes that variables leave, and a star after a slash matches something.
  const meanings: Record<string, string> = {
    '/': '(?:/|(?<=/))',
    '**': '(?:[^/].*|(?<!/).*)',
    '*': '(?:[^/]+|(?<!/))',
    '?': '[^/]',
    '{': '(?:',
    ',': '|',
    '}': ')',
  };
  const source = glob.replace(/\[[^\]]+\]|\*\*|[^\w]/g, (token) =>
    token.length > 2 ? token : (meanings[token] ?? `\\${token}`),
  );
  return new RegExp(`^${source}$`);
}

/** Whether a profile, joined with the files that it includes, lets its program mount on a folder. */
export function allowsMount(profile: string, path: string): boolean {
  const text = profile.replace(/(^|\s)#.*$/gm, '');
  if (/flags\s*=\s*\([^)]*\b(complain|unconfined|default_allow)\b/.test(text)) return true;
  const variables = readVariables(text);
  const rules = [...text.matchAll(/^\s*(?:audit\s+)?(?:allow\s+|(deny)\s+)?mount\b(.*),\s*$/gm)];
  const matching = rules.filter(([, , rule = '']) => {
    const target = /->\s*"?(.*?)"?\s*$/.exec(rule)?.[1];
    return target === undefined || toPattern(expand(target, variables)).test(`${path}/`);
  });
  return matching.length > 0 && matching.every(([, deny]) => deny === undefined);
}
