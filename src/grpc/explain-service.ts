import type { Explanations } from '../insight/explain/explanations.js';
import { Explainer } from '../reapi/explain-methods.js';
import type { Service } from './dispatcher.js';

export function explainService(explanations: Explanations): Service {
  return (dispatcher) =>
    dispatcher.unary(Explainer.explain, (request, call) => explanations.explain(request, call));
}
