import { Ui } from '../reapi/ui-methods.js';
import type { Service } from './dispatcher.js';

/** `open` serves the page on a port, or on any for zero, and gives its URL. */
export function uiService(open: (port: number) => Promise<string>): Service {
  return (dispatcher) => dispatcher.unary(Ui.open, async ({ port }) => ({ url: await open(port) }));
}
