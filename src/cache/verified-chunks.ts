export { verifiedChunks } from '../reapi/verified-chunks.js';
