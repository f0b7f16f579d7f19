import type { BuildReports } from '../insight/history/build-reports.js';
import { History } from '../reapi/history-methods.js';
import type { Service } from './dispatcher.js';

export function historyService(reports: BuildReports): Service {
  return (dispatcher) => {
    dispatcher.unary(History.listBuilds, (request) => Promise.resolve(reports.list(request)));
    dispatcher.unary(History.getBuild, (request, call) => reports.detail(request, call.signal));
  };
}
