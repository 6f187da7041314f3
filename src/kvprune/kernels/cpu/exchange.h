// The copying that follows a review, as `cache/sealing.py` does it.

static void move(const Head *head, size from, size to) {
    Layer *layer = head->layer;
    size source = 2 * place_of(head, from), target = 2 * place_of(head, to);
    __builtin_memcpy_inline(layer->pool + target * BYTES(SEALED), layer->pool + source * BYTES(SEALED), 2 * BYTES(SEALED));
    enum { SCALE = SCALE_BYTES(SEALED) };
    if (SCALE) __builtin_memcpy_inline((char *)layer->scales + target * SCALE, (char *)layer->scales + source * SCALE, 2 * SCALE);
    from += head->start, to += head->start;
    layer->positions[to] = layer->positions[from];
    layer->scores[to] = layer->scores[from];
    if (layer->bonus) layer->bonus[to] = layer->bonus[from];
}

// Brings what stays into the head's first `kept` slots, and tells each open token's slot, or -1.
// `leaving` marks the sealed tokens and then the open ones.
static void close_ranks(const Head *head, const char *leaving, size kept, size *slots) {
    const Layer *layer = head->layer;
    size count = layer->counts[head->index], open = head->index * layer->columns + layer->lead, hole = 0;
    for (size from = MIN(kept, count); from < count + head->row.length; from++) {
        size t = from - count;
        if (t >= 0) slots[t] = -1;
        if (leaving[from]) continue;
        while (hole < count && !leaving[hole]) hole++;
        if (t < 0) move(head, from, hole++);
        else seal(head, open + t, slots[t] = hole++, head->row.opened + t);
    }
}

// For victims that were chosen in torch.
EXPORT void exchange(Call *call) {
    const Layer *layer = call->layer;
    const Exchange *given = call->exchange;
    for (size i; (i = take_ticket(&call->ticket)) < given->count;) {
        Head head = head_of(call, call->block, given->heads[i]);
        size count = layer->counts[head.index], kept = count + head.row.length;
        size *targets = given->targets + i * given->length;
        char *leaving = (char *)call->scratch + head.start + head.index * layer->columns;
        for (size j = 0; j < kept; j++) leaving[j] = 0;
        for (size v = 0; v < given->dropped; v++) {
            size column = given->victims[i * given->dropped + v], t = column - given->width;
            if (t < head.row.length) leaving[t < 0 ? column : count + t] = 1, kept--;
        }
        close_ranks(&head, leaving, kept, targets);
        for (size t = 0; t < given->length; t++)
            targets[t] = t < head.row.length && targets[t] >= 0 ? head.start + targets[t] : layer->starts[layer->heads];
    }
}
