// Many blocks and the reviews between them, in one call. Heads do not depend on each other, so no thread waits
// for a whole step. Whoever finishes a head's block reviews that head and begins its next.
//
// The scratch holds the spans of `decode.h`, what each part's tokens received, and then each thread's own room.

enum { FEW_QUERIES = 8 }; // too few for a tile

INLINE int token_by_token(const Call *call, const Block *block) {
    return block->longest * GROUP < FEW_QUERIES && !call->shared && !(call->two_way && block->ends);
}

static void begin_step(Call *call, size index, size number, float *scratch) {
    const Run *run = call->run;
    const Step *next = run->steps + number;
    size row = index / call->row_heads, in_row = index % call->row_heads;
    if (number < run->count && next->reviewed && next->stages[row] >= 0) {
        Head head = head_of(call, &(Block){next->reviewed}, index);
        const int *limits = run->limits + next->stages[row] * 3 * call->row_heads + in_row;
        review(&head, limits, run->rules ? run->rules + in_row * RULE : 0, scratch);
    }
    if (number < run->count && !call->shared && !token_by_token(call, &next->block)) {
        Head head = head_of(call, &next->block, index);
        for (size t = 0; t < head.row.length; t++) store(&head, t);
    }
    __atomic_store_n(call->layer->begun + index, number < run->count ? number + 1 : 0, __ATOMIC_RELEASE);
}

// Tickets are taken in order, so what this waits for is in the hands of a running thread.
INLINE void await_step(const Layer *layer, size index, size number) {
    while (__atomic_load_n(layer->begun + index, __ATOMIC_ACQUIRE) <= number) {
#ifdef __x86_64__
        __builtin_ia32_pause();
#endif
    }
}

// The parts are added in a fixed order, so every run gives the same bits.
static void add_to_scores(const Head *head, const Context *context, float *received, size parts, size gap) {
    const Layer *layer = head->layer;
    for (size part = 1; part < parts; part++)
        for (size i = 0; i < context->count; i++) received[i] += received[part * gap + i];
    float decay = head->call->shared ? 1 : power(layer->decay[head->index], head->row.length);
    float *sealed = layer->scores + head->start, *open = layer->open_scores + head->index * layer->columns;
    for (size i = 0; i < context->sealed; i++) sealed[i] = sealed[i] * decay + received[i];
    for (size i = context->sealed; i < context->count; i++, open++) *open = *open * decay + received[i];
}

static void read_part(Call *call, size index, size number, size part, size gap, float *scratch) {
    const Run *run = call->run;
    Head head = head_of(call, &run->steps[number].block, index);
    size tiles = token_by_token(call, head.block) ? 0 : (head.row.length * GROUP + TILE - 1) / TILE;
    size parts = MAX(1, MIN(run->parts, tiles));
    if (part >= parts) return;
    await_step(head.layer, index, number);
    if (tiles) {
        Context context = gather(&head, scratch);
        float *received = call->scratch + run->received + head.start + index * head.layer->columns;
        for (size i = 0; i < context.count; i++) received[part * gap + i] = 0;
        for (size tile = part; tile < tiles; tile += parts) attend_tile(&head, &context, tile * TILE, received + part * gap);
        if (!finishes(&head, parts)) return;
        add_to_scores(&head, &context, received, parts, gap);
    }
    for (size t = 0; !tiles && t < head.row.length; t++) step(&head, t);
    begin_step(call, index, number + 1, scratch);
}

EXPORT void run(Call *call) {
    const Layer *layer = call->layer;
    const Run *run = call->run;
    size gap = (layer->starts[layer->heads] + layer->heads * layer->columns + 15) / 16 * 16;
    float *own = call->scratch + run->received + run->parts * gap + take_ticket(&call->workers) * run->worker_scratch;
    // With heads enough for all threads, each takes one through every step, while it is in the processor's cache.
    size tasks = layer->heads * run->parts, all = layer->heads + (run->parts > 1 ? run->count * tasks : 0);
    for (size ticket; (ticket = take_ticket(&call->ticket)) < all;) {
        size task = ticket - layer->heads;
        if (task >= 0) {
            read_part(call, layer->order[task % tasks / run->parts], task / tasks, task % run->parts, gap, own);
            continue;
        }
        begin_step(call, layer->order[ticket], 0, own);
        for (size number = 0; run->parts == 1 && number < run->count; number++)
            read_part(call, layer->order[ticket], number, 0, gap, own);
    }
}
