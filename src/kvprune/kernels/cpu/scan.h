// A review before every token, fused with attention. It gives what `cache/review.py` would with every=1, where
// a call from Python for each token and layer would take ten times as long.

// The slot that the open token takes, before `position` is read; -1 if that token is the one to go.
static size make_room(const Head *head, size open_index, int position) {
    const Layer *layer = head->layer;
    const int *limits = head->call->eviction->limits + head->index;
    int count = layer->counts[head->index];
    if (count < limits[0]) return layer->counts[head->index]++;

    int oldest = oldest_seen(layer, position), newest = position - 1 - limits[layer->heads];
    int sinks = limits[2 * layer->heads], *restrict priorities = (int *)spans_of(head), lowest = UNLIMITED;
    const int *restrict positions = layer->positions + head->start;
    const int *restrict expiry = layer->expiry ? layer->expiry + head->start : 0;
    const float *restrict scores = layer->scores + head->start;
    for (int i = 0; i < count; i++) {
        priorities[i] = priority(scores[i], positions[i], expiry && expiry[i] <= position, oldest, sinks, newest);
        lowest = MIN(lowest, priorities[i]);
    }
    int expired = expiry && layer->open_expiry[open_index] <= position;
    if (!count || priority(layer->open_scores[open_index], position - 1, expired, oldest, sinks, newest) < lowest)
        return -1;
    int first = UNLIMITED, slot = 0;
    for (int i = 0; i < count; i++) {
        int tied = priorities[i] == lowest ? positions[i] : UNLIMITED;
        first = MIN(first, tied);
    }
    for (int i = 0; i < count; i++) slot |= positions[i] == first ? i : 0;
    return slot;
}

INLINE void copy_gate_key(float *to, size to_index, const float *from, size from_index, size rank) {
    for (size r = 0; r < rank; r++) to[to_index * rank + r] = from[from_index * rank + r];
}

EXPORT void scan(Call *call) {
    Layer *layer = call->layer;
    const Eviction *eviction = call->eviction;
    for (size ticket; (ticket = take_ticket(&call->ticket)) < layer->heads;) {
        Head head = head_of(call, call->block, layer->order[ticket]);
        size open = head.index * layer->columns + layer->lead;
        for (size t = 0; t < head.row.length; t++) {
            int position = head.row.opened = head.row.first + t;
            size slot = t || eviction->pending[head.row_index] ? make_room(&head, open, position) : -1;
            if (slot >= 0) {
                seal(&head, open, slot, position - 1);
                copy_gate_key(eviction->gate_keys, head.start + slot, eviction->open_gate_keys, open, eviction->gate_rank);
            }
            if (layer->expiry) {
                size token = head.index * call->tokens + column_of(&head, t);
                layer->open_expiry[open] = eviction->new_expiry[token];
                copy_gate_key(eviction->open_gate_keys, open, eviction->new_gate_keys, token, eviction->gate_rank);
            }
            layer->open_scores[open] = 0;
            step(&head, t);
        }
    }
}
