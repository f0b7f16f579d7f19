import { z } from 'zod';
import { StatusError } from '../base/status-error.js';
import { nearest } from './nearest.js';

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

/** An object that refuses unknown keys. */
export function section<Shape extends z.ZodRawShape>(
  shape: Shape,
  expected = 'an object',
): z.ZodObject<Shape, z.core.$strict> {
  return z.strictObject(shape, `must be ${expected}`);
}

/** One of a few words. Its error names the nearest. */
export function choice<const Word extends string>(
  words: readonly Word[],
  expected: string,
): z.ZodType<Word, Word> {
  return z.enum(words, {
    error: ({ input }) => {
      const meant = typeof input === 'string' ? nearest(input, words) : undefined;
      return `must be ${expected}${meant === undefined ? '' : `; did you mean "${meant}"?`}`;
    },
  });
}

export function flag(): z.ZodBoolean {
  return z.boolean({
    error: ({ input }) => `must be true or false${typeof input === 'string' ? ', without quotes' : ''}`,
  });
}

export function amount(
  parse: (text: string) => number,
  expected: string,
): z.ZodType<number, string | number> {
  return z.union([z.string(), z.number()], `must be ${expected}`).transform(parsedBy(parse));
}
