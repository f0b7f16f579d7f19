import { z } from 'zod';

/** Stands for a key that the user chooses, such as a cluster's prefix. */
export const ANY_KEY = '*';

/** The path of every key that a schema takes. */
export function knownKeys(schema: z.core.$ZodType, path: readonly string[] = []): string[][] {
  if (schema instanceof z.ZodObject) {
    return Object.entries<z.core.$ZodType>(schema.shape).flatMap(([key, inner]) => [
      [...path, key],
      ...knownKeys(inner, [...path, key]),
    ]);
  }
  if (schema instanceof z.ZodRecord) return knownKeys(schema.valueType, [...path, ANY_KEY]);
  if (schema instanceof z.ZodPipe) return [...knownKeys(schema.in, path), ...knownKeys(schema.out, path)];
  if (schema instanceof z.ZodOptional || schema instanceof z.ZodPrefault)
    return knownKeys(schema.unwrap(), path);
  return [];
}
