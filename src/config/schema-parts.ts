import { z } from 'zod';
import { StatusError } from '../base/status-error.js';

/** Makes a transform of a parser that throws, so that its message is reported with its key. */
export function parsedBy<T>(parse: (text: string) => T) {
  return (value: string | number, context: z.RefinementCtx): T => {
    try {
      return parse(String(value));
    } catch (error) {
      if (!(error instanceof StatusError)) throw error;
      context.addIssue({ code: 'custom', message: error.message });
      return z.NEVER;
    }
  };
}

/** An object that refuses unknown keys, and says which ones it knows. */
export function section<Shape extends z.ZodRawShape>(
  shape: Shape,
  expected = 'an object',
): z.ZodObject<Shape, z.core.$strict> {
  const known = Object.keys(shape).join(', ');
  return z.strictObject(shape, {
    error: ({ code }) =>
      code === 'unrecognized_keys' ? `unknown key; the keys here are ${known}` : `must be ${expected}`,
  });
}

export function amount(
  parse: (text: string) => number,
  expected: string,
): z.ZodType<number, string | number> {
  return z.union([z.string(), z.number()], `must be ${expected}`).transform(parsedBy(parse));
}
