import { untilAborted } from '../base/clock.js';
import { StatusError } from '../base/status-error.js';
import type { Call } from '../reapi/call.js';
import type { re } from '../reapi/messages.js';
import { isOverload, isRefusal } from './cluster-error.js';

/** What an instance last announced, asked for once if nobody has yet. One that will not tell announces nothing. */
export class KnownCapabilities {
  private known: re.IServerCapabilities | undefined;
  private query: Promise<re.IServerCapabilities> | undefined;

  constructor(private readonly ask: (call: Call) => Promise<re.IServerCapabilities>) {}

  async refresh(call: Call): Promise<re.IServerCapabilities> {
    return (this.known = await this.ask(call));
  }

  async get(call: Call): Promise<re.IServerCapabilities> {
    if (this.known) return this.known;
    this.query ??= this.askForAll(call).finally(() => (this.query = undefined));
    return untilAborted(this.query, call.signal);
  }

  private async askForAll({ headers }: Call): Promise<re.IServerCapabilities> {
    try {
      // Others share this call, so no caller's signal ends it; the channel's timeout does.
      return await this.refresh({ headers, signal: new AbortController().signal });
    } catch (cause) {
      const error = StatusError.from(cause);
      if (error.isTransient) throw error;
      // Another caller's credentials may yet be told, and so may a later call.
      return isRefusal(error) || isOverload(error) ? {} : (this.known ??= {});
    }
  }
}
