import { type Clock, untilAborted } from '../../base/clock.js';
import { Code, StatusError, unauthenticated } from '../../base/status-error.js';
import type { ClusterConfig } from '../../config/config.js';
import { hostAndPort } from '../../config/host-and-port.js';
import type { Call } from '../../reapi/call.js';
import { CredentialHelper } from './credential-helper.js';
import { type Credential, type CredentialSource, type HeaderValues, expiryOf, keyOf } from './credential.js';
import { FixedHeaders } from './fixed-headers.js';
import { findNetrcLogin } from './netrc.js';
import { redact } from './redact.js';
import { RememberedCredentials, type Standing } from './remembered-credentials.js';
import { RereadFile } from './reread-file.js';

const WELL_KNOWN_HEADERS = [
  'authorization',
  'x-buildbuddy-api-key',
  'x-nativelink-api-key',
  'x-engflow-auth-method',
  'x-engflow-auth-token',
];
const FROM_CONFIG: Credential = { source: 'headers', headers: new Map() };
const NONE: Credential = { source: 'none', headers: new Map() };

/** All that one call is sent with: the chosen credential's headers, and the fixed ones. */
export interface Grant extends Credential {
  readonly chosen: Credential;
}

/** What the daemon's own calls would use. It holds no secret. */
export interface CredentialState {
  readonly source: CredentialSource | 'cloud';
  readonly expiresAtMs: number | undefined;
}

/** Chooses who each call to one cluster is made as. Nothing here is shared with another cluster. */
export class ClusterCredentials {
  private readonly names: ReadonlySet<string>;
  private readonly fixed: FixedHeaders;
  private readonly hasFixedCredential: boolean;
  private readonly helper: CredentialHelper | undefined;
  private readonly netrc: RereadFile | undefined;
  private readonly remembered = new RememberedCredentials();
  private lastOwn: Grant | undefined;

  constructor(
    private readonly config: ClusterConfig,
    private readonly clock: Clock,
  ) {
    const { headers = {}, forwardHeaders = [], credentialHelper, netrc } = config;
    this.names = new Set([...WELL_KNOWN_HEADERS, ...forwardHeaders]);
    this.fixed = new FixedHeaders(headers, clock);
    this.hasFixedCredential = Object.keys(headers).some((name) => this.isToken(name));
    this.helper = credentialHelper && new CredentialHelper(credentialHelper, helperUri(config), clock);
    // Guests get only what the config names, which the default netrc is not.
    this.netrc =
      netrc && (netrc.isRequired || !config.shared) ? new RereadFile(netrc.path, clock) : undefined;
  }

  /** Equal for calls that are made as the same identity, and that may so share a request. It is secret. */
  identityOf(call: Call): string {
    return keyOf(this.callersHeaders(call));
  }

  async grant(call: Call): Promise<Grant> {
    const headers = this.callersHeaders(call);
    if (headers.size > 0) return this.complete({ source: 'caller', headers });
    return (this.lastOwn = await this.complete(await this.chooseOwn(call.signal)));
  }

  /** For a server without TLS, which gets a password from netrc only if the config names the file. */
  async withoutUnaskedPassword(grant: Grant): Promise<Grant> {
    return grant.source === 'netrc' && !this.config.netrc?.isRequired ? this.complete(NONE) : grant;
  }

  /** Records how the cluster took a caller's credentials. */
  record({ chosen }: Grant, standing: Standing): void {
    // Guests' calls, and the uploads that they queue, are made as the daemon's own, and would borrow them.
    if (this.config.shared) return;
    if (chosen.source === 'caller' || chosen.source === 'remembered') {
      this.remembered.record(chosen.headers, standing);
    }
  }

  /** Something else to try after a refusal, if there is anything. A caller is never given another identity. */
  async refresh(refused: Grant, call: Call): Promise<Grant | undefined> {
    const { chosen } = refused;
    this.fixed.invalidate();
    this.netrc?.invalidate();
    this.helper?.refused(chosen);
    const other = chosen.source === 'remembered' && this.remembered.alternativeTo(chosen);
    const fresh = await (other ? this.complete(other) : this.grant(call));
    return keyOf(fresh.headers) === keyOf(refused.headers) ? undefined : fresh;
  }

  /** What was refused, and how to renew it. */
  advice(refused: Grant, code: Code): string {
    const [what, remedy] = this.describe(refused.source);
    const expiresAtMs = expiryOf(refused) ?? Infinity;
    if (expiresAtMs <= this.clock.nowMs()) {
      return `${what} expired at ${new Date(expiresAtMs).toISOString()}; ${remedy}`;
    }
    if (refused.source === 'none') return `${what}; ${remedy}`;
    if (code === Code.PERMISSION_DENIED) return `${what} do not allow this; if they should, ${remedy}`;
    return `${what} were refused; ${remedy}`;
  }

  /** A cluster's text, less what it echoes of a grant's secrets. */
  redact(text: string, { headers, chosen }: Grant): string {
    const isSecret = (name: string): boolean =>
      chosen.headers.has(name) || this.names.has(name) || !this.config.headers?.[name]?.value;
    return redact(text, new Map([...headers].filter(([name]) => isSecret(name))));
  }

  state(): CredentialState {
    const stateOf = (source: CredentialSource, known: Credential | undefined): CredentialState => {
      return { source, expiresAtMs: known && expiryOf(known) };
    };
    if (this.helper) return stateOf('helper', this.helper.latest);
    if (this.hasFixedCredential) return stateOf('headers', this.lastOwn);
    const { best } = this.remembered;
    const usesNetrc = this.lastOwn?.source === 'netrc' && (!best || best.standing === 'refused');
    if (usesNetrc) return stateOf('netrc', undefined);
    return stateOf(best ? 'remembered' : 'none', best);
  }

  close(): void {
    this.helper?.close();
  }

  private isToken(name: string): boolean {
    return this.names.has(name) && name !== 'x-engflow-auth-method';
  }

  private callersHeaders(call: Call): HeaderValues {
    const headers = new Map<string, string[]>();
    for (const name of this.names) {
      const values = call.headers.get(name)?.map(String).filter(Boolean);
      if (values?.length) headers.set(name, values);
    }
    return headers;
  }

  private async complete(chosen: Credential): Promise<Grant> {
    const { source, expiresAtMs } = chosen;
    return { source, expiresAtMs, chosen, headers: await this.fixed.addTo(chosen.headers) };
  }

  private async chooseOwn(signal: AbortSignal): Promise<Credential> {
    if (this.helper) return untilAborted(this.helper.get(), signal);
    if (this.hasFixedCredential) return FROM_CONFIG;
    this.remembered.demote((credential) => (expiryOf(credential) ?? Infinity) <= this.clock.nowMs());
    const { best } = this.remembered;
    if (best && best.standing !== 'refused') return best;
    return (await this.fromNetrc()) ?? best ?? NONE;
  }

  private async fromNetrc(): Promise<Credential | undefined> {
    const { endpoint, netrc } = this.config;
    const text = await this.netrc?.read().catch((cause) => {
      if (netrc?.isRequired) throw unauthenticated(`netrc: ${StatusError.from(cause).message}`);
      return '';
    });
    const entry = text && findNetrcLogin(text, 'host' in endpoint ? endpoint.host : 'localhost');
    if (!entry) return undefined;
    const pair = Buffer.from(`${entry.login}:${entry.password}`).toString('base64');
    return { source: 'netrc', headers: new Map([['authorization', [`Basic ${pair}`]]]) };
  }

  private describe(source: CredentialSource): [what: string, remedy: string] {
    switch (source) {
      case 'caller':
        return ['the credentials that came with the call', 'renew what the client sends (--remote_header)'];
      case 'remembered':
        return [
          'the credentials remembered from an earlier call',
          'run a build with a new token (--remote_header), or give the cluster a "credentialHelper"',
        ];
      case 'helper':
        return ['the credentials from the credential helper', this.helper?.remedy ?? ''];
      case 'headers':
        return ['the credentials in "headers"', this.fixed.remedy((name) => this.isToken(name))];
      case 'netrc':
        return ['the credentials from netrc', `correct the host's entry in ${this.netrc?.path}`];
      case 'none': {
        const fixedRemedy = this.fixed.remedy((name) => !this.config.headers?.[name]?.value);
        if (fixedRemedy) return ['only the "headers" of the config were sent', fixedRemedy];
        return [
          'no credentials were sent',
          'run a build with --remote_header, or give the cluster "headers" or a "credentialHelper"',
        ];
      }
    }
  }
}

/** Helpers pick by host, and expect a web address. */
function helperUri({ endpoint, url }: ClusterConfig): string {
  if (endpoint.kind === 'unix') return `unix://${encodeURI(endpoint.path)}`;
  if (endpoint.kind !== 'tcp') return url;
  return `${endpoint.tls ? 'https' : 'http'}://${hostAndPort(endpoint).replace(endpoint.tls ? /:443$/ : /:80$/, '')}/`;
}
