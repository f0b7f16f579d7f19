import { X509Certificate, createPrivateKey } from 'node:crypto';
import { existsSync } from 'node:fs';
import { type SecureContext, createSecureContext } from 'node:tls';
import type { Clock } from '../base/clock.js';
import { StatusError, unauthenticated } from '../base/status-error.js';
import type { TlsConfig } from '../config/config.js';
import { readSmallFile } from './read-small-file.js';

const CHECK_INTERVAL_MS = 1000;
const ROOT_BUNDLES = [
  '/etc/ssl/certs/ca-certificates.crt',
  '/etc/pki/tls/certs/ca-bundle.crt',
  '/etc/ssl/ca-bundle.pem',
  '/etc/ssl/cert.pem',
];

export interface TlsMaterial {
  readonly context: SecureContext;
  /** When the client certificate expires, if there is one. */
  readonly expiresAtMs: number | undefined;
}

/** A cluster's CA and client certificate as they are on disk. The last good set outlasts a half-written one. */
export class TlsFiles {
  private material: TlsMaterial | undefined;
  private text: string | undefined;
  private checking: Promise<TlsMaterial> | undefined;
  private checkedAtMs = 0;
  private systemRoots: string | undefined;

  constructor(
    private readonly config: TlsConfig,
    private readonly clock: Clock,
  ) {}

  /** The same object for as long as the files are the same. */
  async current(): Promise<TlsMaterial> {
    const isFresh = Math.abs(this.clock.nowMs() - this.checkedAtMs) < CHECK_INTERVAL_MS;
    if (this.material && isFresh) return this.material;
    return (this.checking ??= this.check().finally(() => (this.checking = undefined)));
  }

  private async check(): Promise<TlsMaterial> {
    try {
      const paths = [this.config.ca, this.config.cert, this.config.key];
      const [ca, cert, key] = await Promise.all(paths.map(async (path) => path && readSmallFile(path)));
      const text = [ca, cert, key].join('\0');
      if (!this.material || text !== this.text) this.material = await this.load(ca, cert, key);
      this.text = text;
    } catch (cause) {
      if (!this.material) throw unauthenticated(`TLS: ${StatusError.from(cause).message}`);
    }
    this.checkedAtMs = this.clock.nowMs();
    return this.material;
  }

  private async load(ca?: string, cert?: string, key?: string): Promise<TlsMaterial> {
    const { config } = this;
    // Node takes an empty or cut file without a word.
    if (ca !== undefined) firstCertificate(ca, `tls.ca (${config.ca})`);
    let expiresAtMs: number | undefined;
    if (cert !== undefined) {
      const certificate = firstCertificate(cert, `tls.cert (${config.cert})`);
      const problem = `tls.key (${config.key}) is not an unencrypted PEM key`;
      if (!certificate.checkPrivateKey(parseOr(problem, () => createPrivateKey(key ?? '')))) {
        throw unauthenticated(`tls.key (${config.key}) is not the key of tls.cert (${config.cert})`);
      }
      expiresAtMs = Date.parse(certificate.validTo);
    }
    const roots = ca ?? (this.systemRoots ??= await readSystemRoots());
    return { context: createSecureContext({ ca: roots, cert, key }), expiresAtMs };
  }
}

function firstCertificate(pem: string, label: string): X509Certificate {
  const problem = `${label} is not a whole PEM certificate`;
  if (pem.split('-----BEGIN').length !== pem.split('-----END').length) throw unauthenticated(problem);
  return parseOr(problem, () => new X509Certificate(pem));
}

function parseOr<T>(problem: string, parse: () => T): T {
  try {
    return parse();
  } catch {
    throw unauthenticated(problem);
  }
}

/** Node's built-in roots, which serve where there is no bundle, lack those that an administrator added. */
async function readSystemRoots(): Promise<string | undefined> {
  const bundle = process.env.SSL_CERT_FILE || ROOT_BUNDLES.find((path) => existsSync(path));
  return bundle === undefined ? undefined : readSmallFile(bundle);
}
