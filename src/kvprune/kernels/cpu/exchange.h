// The copying that follows a review, as `cache/sealing.py` does it. Which tokens go was decided before.

// Adds the key and the value at a place to `sums`.
INLINE void add_up(const Head *head, int codec, const char *stored, const void *scales, size place, int position, f8 *sums) {
    UNROLLED for (int which = 0; which < 2; which++) {
        f8 x[VECTORS];
        size at = 2 * place + which;
        decode(head, codec, which, stored + at * BYTES(codec), scale_of(codec, scales, at), position, x);
        UNROLLED for (int j = 0; j < VECTORS; j++) sums[which * VECTORS + j] += x[j];
    }
}

EXPORT void exchange(Call *call) {
    const Layer *layer = call->layer;
    const Exchange *given = call->exchange;
    size discard = layer->starts[layer->heads];
    for (size i; (i = take_ticket(&call->ticket)) < given->count;) {
        Head head = head_of(call, given->heads[i]);
        const size *victims = given->victims + i * given->dropped;
        size *targets = given->targets + i * given->length, open = head.index * layer->columns + layer->lead;
        f8 sums[2 * VECTORS] = {};
        for (size t = 0; t < given->length; t++) targets[t] = t < head.row.length ? -1 : discard;
        for (size v = 0; v < given->dropped; v++) {
            size slot = victims[v], t = slot - given->width;
            if (t >= 0 && t < head.row.length) {
                targets[t] = discard;
                add_up(&head, OPEN, layer->open, layer->open_scales, open + t, 0, sums);
            } else if (t < 0) {
                int position = layer->positions[head.start + slot];
                add_up(&head, SEALED, layer->pool, layer->scales, place_of(&head, slot), position, sums);
            }
        }
        for (int j = 0; j < 2 * VECTORS; j++) ((f8 *)given->sums)[i * 2 * VECTORS + j] = sums[j];

        size v = 0, end = layer->counts[head.index];
        for (size t = 0; t < head.row.length; t++) {
            if (targets[t] == discard) continue;
            while (v < given->dropped && victims[v] >= given->width) v++;
            size slot = v < given->dropped ? victims[v++] : end++;
            seal(&head, open + t, slot, head.row.opened + t);
            targets[t] = head.start + slot;
        }
    }
}
