/** Text headers by lower-case name. */
export type HeaderValues = ReadonlyMap<string, readonly string[]>;

export type CredentialSource = 'caller' | 'helper' | 'headers' | 'remembered' | 'netrc' | 'none';

/** The headers that say who makes a call. Never log or store them. */
export interface Credential {
  readonly source: CredentialSource;
  readonly headers: HeaderValues;
  /** The expiry that came with them, if one did. */
  readonly expiresAtMs?: number | undefined;
}

/** Equal for equal headers, and as secret as they are. */
export function keyOf(headers: HeaderValues): string {
  return JSON.stringify([...headers]);
}

/** The stated expiry, else the earliest of any JWT among the headers. */
export function expiryOf({ headers, expiresAtMs }: Credential): number | undefined {
  if (expiresAtMs !== undefined) return expiresAtMs;
  const times = [...headers.values()].flat().flatMap((value) => jwtExpiryMs(value) ?? []);
  return times.length > 0 ? Math.min(...times) : undefined;
}

function jwtExpiryMs(value: string): number | undefined {
  const [, payload] = /(?:^| )eyJ[\w-]*\.([\w-]+)\.[\w-]*$/.exec(value) ?? [];
  if (payload === undefined) return undefined;
  try {
    const { exp } = JSON.parse(Buffer.from(payload, 'base64url').toString()) as { exp?: unknown };
    const timeMs = typeof exp === 'number' ? new Date(exp * 1000).getTime() : NaN;
    return Number.isNaN(timeMs) ? undefined : timeMs;
  } catch {
    return undefined;
  }
}
