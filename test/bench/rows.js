import { s3Row } from './buckets.js';
import { buildRows } from './builds.js';
import { batchRows, coldTreeRows } from './cold-tree.js';
import { executionRows } from './execution.js';
import { historyRow } from './history.js';
import { largeStoreRows } from './large-store.js';
import { memoryRows } from './memory.js';
import { outputPathRows } from './output-path.js';
import { scratchRows } from './scratch.js';
import { socketRows } from './socket.js';
import { uploadRows } from './uploads.js';
import { wakeUpRow } from './wake-up.js';
import { warmTreeRows } from './warm-tree.js';

/** In the order of the report. */
export const ROWS = [
  wakeUpRow,

  // Reading the mount.
  ...warmTreeRows,
  ...coldTreeRows,

  // The socket.
  ...socketRows,
  ...batchRows,
  historyRow,

  // Writing, and output paths.
  ...scratchRows,
  ...outputPathRows,

  // Builds.
  ...buildRows,
  s3Row,
  ...uploadRows,
  ...executionRows,

  // The daemon itself.
  ...largeStoreRows,
  ...memoryRows,
];
