import { executionRows } from './execution.js';
import { memoryRows } from './memory.js';
import { outputPathRows } from './output-path.js';
import { warmTreeRows } from './warm-tree.js';

/** In the order of the report. */
export const ROWS = [
  // Reading the mount.
  ...warmTreeRows,

  // The socket.

  // Writing, and output paths.
  ...outputPathRows,

  // Builds.
  ...executionRows,

  // The daemon itself.
  ...memoryRows,
];
