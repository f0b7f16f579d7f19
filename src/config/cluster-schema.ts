import { join } from 'node:path';
import { z } from 'zod';
import { StatusError, invalidArgument, quote } from '../base/status-error.js';
import { CLOUD_KEYS, checkCloudKeys } from './cloud-schema.js';
import type { ClusterConfig, Endpoint, HeaderSource, ProxyConfig, TlsConfig } from './config.js';
import { parseEndpoint, usesTls } from './endpoint.js';
import { isHeaderName, isHeaderValue } from './header-syntax.js';
import { parsePath } from './locations.js';
import { isObjectEndpoint } from './object-endpoint.js';
import { parseProxy, proxyFromEnvironment } from './proxy.js';
import { amount, choice, flag, parsedBy, section } from './schema-parts.js';
import { Secret } from './secret.js';
import { parseDuration, parseSize } from './units.js';

const MIN_KEEPALIVE_MS = 1000;

function parseHeaderName(text: string): string {
  const name = text.toLowerCase();
  // Not quoted: a whole header, token and all, is an easy thing to write here.
  if (isHeaderName(name)) return name;
  throw invalidArgument('not the name of a text header that a gRPC call can carry');
}

function parseKeepalive(text: string): number {
  const intervalMs = parseDuration(text);
  if (intervalMs === 0 || intervalMs >= MIN_KEEPALIVE_MS) return intervalMs;
  throw invalidArgument(`${quote(text)} is under the least interval, "1s"`);
}

function pathSchema(home: string, expected = 'a path'): z.ZodType<string, string> {
  return z.string(`must be ${expected}`).transform(parsedBy((text) => parsePath(text, home)));
}

function tlsSchema(home: string): z.ZodType<TlsConfig> {
  const path = pathSchema(home).optional();
  const serverName = z.string('must be a host name').regex(/^[\w.-]+$/, 'must be a host name');
  return section({ ca: path, cert: path, key: path, serverName: serverName.optional() }).refine(
    ({ cert, key }) => (cert === undefined) === (key === undefined),
    '"cert" and "key" go together',
  );
}

function headersSchema(home: string, env: NodeJS.ProcessEnv): z.ZodType<Record<string, HeaderSource>> {
  const text = z.string('must be text').refine(isHeaderValue, 'must be one line of printable ASCII');
  const variable = z.string('must be the name of a variable').transform((name) => {
    return { name, value: new Secret(env[name] ?? '') };
  });
  const keys = { value: text, file: pathSchema(home), env: variable, prefix: text };
  const source = z.preprocess(
    (value) => (typeof value === 'string' ? { value } : value),
    section(keys, 'text, or an object with "file" or "env"')
      .partial()
      .refine(
        ({ value, file, env }) => [value, file, env].filter(Boolean).length === 1,
        'needs exactly one of "file", "env" and "value"',
      )
      .transform(({ value, ...rest }) =>
        value === undefined ? rest : { ...rest, value: new Secret(value) },
      ),
  );
  const headers = z.record(z.string().transform(parsedBy(parseHeaderName)), source, {
    error: (issue) => (issue.code === 'invalid_key' ? issue.issues[0]?.message : 'must be an object'),
  });
  // Names lose their case, and the later of two would win without a word.
  return z.preprocess((value, context) => {
    const names = Object.keys(typeof value === 'object' ? (value ?? {}) : {}).map((name) =>
      name.toLowerCase(),
    );
    const twice = names.find((name, index) => names.indexOf(name) !== index);
    if (twice !== undefined)
      context.addIssue({
        code: 'custom',
        path: [twice],
        message: 'given twice, in different case; keep one',
      });
    return value;
  }, headers);
}

function helperSchema(home: string): z.ZodType<ClusterConfig['credentialHelper']> {
  // A bare name is looked for on PATH, as Bazel does.
  const parseProgram = (text: string): string => (/^\w[\w.+-]*$/.test(text) ? text : parsePath(text, home));
  const keys = {
    path: z.string('must be a program').transform(parsedBy(parseProgram)),
    timeout: amount(parseDuration, 'a duration, such as "10s"')
      .refine((timeoutMs) => timeoutMs > 0, 'must be more than 0')
      .prefault('10s'),
  };
  return z
    .preprocess(
      (value) => (typeof value === 'string' ? { path: value } : value),
      section(keys, 'a program, or an object with "path"'),
    )
    .transform(({ path, timeout }) => ({ path, timeoutMs: timeout }));
}

function uploadQueueSchema(): z.ZodType<ClusterConfig['uploadQueue']> {
  const size = amount(parseSize, 'a size, such as "100MiB"')
    .refine((sizeBytes) => sizeBytes > 0, 'must be more than 0')
    .optional();
  return section({ maxSize: size, maxBlobSize: size, maxBytesPerSecond: size }).transform(
    ({ maxSize, maxBlobSize, maxBytesPerSecond }) =>
      definedOf({ maxSizeBytes: maxSize, maxBlobSizeBytes: maxBlobSize, maxBytesPerSecond }),
  );
}

/** Leaves out what is not set. */
function definedOf<T extends object>(keys: T): T {
  return Object.fromEntries(Object.entries(keys).filter(([, value]) => value !== undefined)) as T;
}

/** One cluster: a URL, or an object with a URL and the means to reach it. */
export function clusterSchema(
  home: string,
  socketPath: string,
  env: NodeJS.ProcessEnv,
): z.ZodType<Omit<ClusterConfig, 'prefix'>> {
  const parseUrl = (url: string): Pick<ClusterConfig, 'url' | 'endpoint'> => {
    const endpoint = parseEndpoint(url, home);
    if (endpoint.kind === 'unix' && endpoint.path === socketPath) {
      throw invalidArgument(`${quote(url)} is clientd's own socket`);
    }
    return { url, endpoint };
  };
  const url = z.string('must be a URL, such as "grpcs://remote.example.com"').transform(parsedBy(parseUrl));
  const count = z.int('must be a whole number, without quotes').min(1, 'must be at least 1').optional();
  const headerName = z.string('must be the name of a header').transform(parsedBy(parseHeaderName));
  const orFalse = <T>(parse: (text: string) => T, expected: string): z.ZodType<T | false> =>
    z
      .union([z.literal(false), z.string()], `must be ${expected}, or false`)
      .transform((value, context) => value !== false && parsedBy(parse)(value, context));
  const keys = section(
    {
      url,
      readOnly: flag().optional(),
      shared: flag().optional(),
      uploads: choice(['direct', 'background'], '"direct" or "background"').optional(),
      uploadQueue: uploadQueueSchema().optional(),
      storageMode: choice(['zstd', 'uncompressed'], '"zstd" or "uncompressed"').optional(),
      bes: url.optional(),
      tls: tlsSchema(home).optional(),
      proxy: orFalse(parseProxy, 'a URL').optional(),
      keepalive: amount(parseKeepalive, 'a duration, such as "60s"').optional(),
      maxCalls: section({ requests: count, downloads: count, uploads: count, executions: count }).optional(),
      headers: headersSchema(home, env).optional(),
      forwardHeaders: z.array(headerName, 'must be a list of names').optional(),
      credentialHelper: helperSchema(home).optional(),
      netrc: orFalse((text) => parsePath(text, home), 'a path').optional(),
      ...CLOUD_KEYS,
    },
    'a URL, or an object with "url"',
  );

  const complete = ({
    url,
    bes,
    proxy,
    keepalive,
    netrc,
    ...rest
  }: z.output<typeof keys>): Omit<ClusterConfig, 'prefix'> => {
    if (rest.tls && !usesTls(url.endpoint) && !usesTls(bes?.endpoint)) {
      throw invalidArgument(`"tls" is set, but ${quote(url.url)} is not a grpcs:// or https:// URL`);
    }
    if (rest.storageMode && !isObjectEndpoint(url.endpoint)) {
      throw invalidArgument(`"storageMode" is set, but ${quote(url.url)} is no bucket, HTTP cache or folder`);
    }
    if (bes && isObjectEndpoint(bes.endpoint)) {
      throw invalidArgument(`"bes" must be a gRPC URL, and ${quote(bes.url)} is not`);
    }
    if (rest.readOnly && rest.uploads === 'background') {
      throw invalidArgument('"uploads" is "background", but a readOnly cluster is sent nothing');
    }
    checkCloudKeys(url.url, url.endpoint, { ...rest, bes, proxy, netrc });
    const proxyFor = (endpoint: Endpoint): ProxyConfig | undefined =>
      'path' in endpoint ? undefined : (proxy ?? proxyFromEnvironment(endpoint, env)) || undefined;
    // A password goes out in plain text only where the config asks for it.
    const usualNetrc = usesTls(url.endpoint) && {
      path: env.NETRC || join(home, '.netrc'),
      isRequired: false,
    };
    return definedOf({
      ...url,
      ...rest,
      bes: bes && definedOf({ ...bes, proxy: proxyFor(bes.endpoint) }),
      proxy: proxyFor(url.endpoint),
      keepaliveMs: keepalive,
      netrc: (netrc === undefined ? usualNetrc : netrc && { path: netrc, isRequired: true }) || undefined,
    });
  };
  return z
    .preprocess((value) => (typeof value === 'string' ? { url: value } : value), keys)
    .transform((value, context) => {
      try {
        return complete(value);
      } catch (error) {
        context.addIssue({ code: 'custom', message: StatusError.from(error).message });
        return z.NEVER;
      }
    });
}
