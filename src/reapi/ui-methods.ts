import { admin } from './messages.js';
import { method } from './methods.js';

export const Ui = {
  open: method('/clientd.admin.v1.Ui/Open', admin.OpenUiRequest, admin.OpenUiResponse),
};
