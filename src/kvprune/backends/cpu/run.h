// All steps of a schedule, in one call. Heads do not depend on each other, so no thread waits for a whole step.
// Whoever finishes a head's block begins its next step.
//
// The scratch holds the spans of `decode.h`, what each part's tokens received, and then each thread's own room.

enum { FEW_QUERIES = 8 }; // too few for a tile

INLINE size tiles_of(const Head *head) {
    const Call *call = head->call;
    size queries = call->tasks & ATTENDS ? head->step.length * GROUP : 0;
    return queries < FEW_QUERIES && call->vectors && !(call->two_way && call->steps->ends) ? 0 : (queries + TILE - 1) / TILE;
}

static void begin_step(Call *call, size index, size number, float *scratch) {
    Layer *layer = call->layer;
    if (number < call->steps->count) {
        Head head = head_of(call, number, index);
        if (call->tasks & EVICTS && head.step.stage >= 0) evict(&head, scratch);
        if (call->tasks & FORGETS && head.step.forgets) {
            size exact = exact_through(&head, head.step.first) - 1;
            for (size i = 0; i < count_of(&head); i++) *FIELD(float, head.paged, slot_at(head.paged, i), scores) = 0;
            for (size i = 0; i < exact; i++) *FIELD(float, head.exact, slot_at(head.exact, i), scores) = 0;
        }
        for (size t = 0; call->vectors && t < head.step.length; t++) store(&head, t);
    }
    __atomic_store_n(work(layer, BEGUN, index), number < call->steps->count ? number + 1 : 0, __ATOMIC_RELEASE);
}

// Tickets are taken in order, so what this waits for is in the hands of a running thread.
INLINE void await_step(const Layer *layer, size index, size number) {
    while (__atomic_load_n(work(layer, BEGUN, index), __ATOMIC_ACQUIRE) <= number) {
#ifdef __x86_64__
        __builtin_ia32_pause();
#endif
    }
}

// The parts are added in a fixed order, so every run gives the same bits.
static void credit(const Head *head, const Context *context, float *received, size parts, size gap) {
    for (size part = 1; part < parts; part++)
        for (size i = 0; i < context->count; i++) received[i] += received[part * gap + i];
    float decay = head->call->vectors ? power(*STATE(head, decay), head->step.length) : 1;
    add_to_scores(head->paged, 0, context->paged, decay, received);
    add_to_scores(head->exact, 0, context->count - context->paged, decay, received + context->paged);
}

static void read_part(Call *call, size index, size number, size part, size gap, float *scratch) {
    Head head = head_of(call, number, index);
    size tiles = tiles_of(&head), parts = MAX(1, MIN(call->parts, tiles));
    if (part >= parts) return;
    await_step(head.layer, index, number);
    if (tiles) {
        Context context = gather(&head, scratch);
        float *received = call->scratch + head.layer->span_floats + *work(head.layer, BEFORE, index);
        for (size i = 0; i < context.count; i++) received[part * gap + i] = 0;
        for (size tile = part; tile < tiles; tile += parts) attend_tile(&head, &context, tile * TILE, received + part * gap);
        if (!finishes(&head, parts)) return;
        credit(&head, &context, received, parts, gap);
    }
    for (size t = 0; !tiles && call->tasks & ATTENDS && t < head.step.length; t++) attend_token(&head, t);
    begin_step(call, index, number + 1, scratch);
}

EXPORT void run(Call *call) {
    const Layer *layer = call->layer;
    size gap = (layer->slots + 15) / 16 * 16;
    float *own = call->scratch + layer->span_floats + call->parts * gap + take_ticket(&call->workers) * layer->tile_floats;
    // With heads enough for all threads, each takes one through every step, while it is in the processor's cache.
    size tasks = layer->heads * call->parts, all = layer->heads + (call->parts > 1 ? call->steps->count * tasks : 0);
    for (size ticket; (ticket = take_ticket(&call->ticket)) < all;) {
        size task = ticket - layer->heads;
        if (task >= 0) {
            read_part(call, *work(layer, ORDER, task % tasks / call->parts), task / tasks, task % call->parts, gap, own);
            continue;
        }
        size index = *work(layer, ORDER, ticket);
        *work(layer, COUNT, index) = layer->paged.counts[*work(layer, NUMBER, index)];
        begin_step(call, index, 0, own);
        for (size number = 0; call->parts == 1 && number < call->steps->count; number++) read_part(call, index, number, 0, gap, own);
    }
}
