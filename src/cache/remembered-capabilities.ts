import { StatusError } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import { decode, encode, re } from '../reapi/messages.js';
import { isOffline } from '../upstream/offline-error.js';
import type { Upstream } from '../upstream/upstream.js';
import type { BoundedTable } from './bounded-table.js';
import type { RowScope } from './row-scope.js';

/** What an instance announces, or while its cluster is offline, what it last did. */
export async function rememberedCapabilities(
  upstream: Upstream,
  table: BoundedTable,
  { prefix: key }: RowScope,
  call: Call,
): Promise<re.IServerCapabilities> {
  try {
    const capabilities = await upstream.capabilities(call);
    const bytes = Buffer.from(encode(re.ServerCapabilities, capabilities));
    // The table logs a failure to save, which is no reason to fail a build.
    if (!table.get(key)?.value.equals(bytes)) await table.set(key, bytes).catch(() => {});
    return capabilities;
  } catch (cause) {
    if (!isOffline(cause)) throw cause;
    const row = table.get(key);
    if (row) return decode(re.ServerCapabilities, row.value);
    // A guess would hide a mistyped URL behind builds that seem to work.
    throw StatusError.from(cause).during('this instance has never told its capabilities');
  }
}
