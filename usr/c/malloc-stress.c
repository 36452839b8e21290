/* Threads allocate, grow, swap and free blocks of every size, and check each byte that they marked.
 * That drives glibc through brk, its arenas, mmap, mremap and madvise. What it prints does not depend on
 * how the threads were scheduled. */
#define _GNU_SOURCE
#include <inttypes.h>
#include <malloc.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

enum { THREADS = 8, STEPS = 10000, OWN_BLOCKS = 128, SHARED_BLOCKS = 64 };
/* Every this many bytes of a block are marked: often enough to reach each page. */
enum { STRIDE = 509 };

struct block {
    unsigned char *bytes;
    size_t size;
    unsigned char mark;
};

struct worker {
    pthread_t thread;
    uint64_t random, requested;
};

/* Blocks left here are freed by whichever thread comes next. */
static struct block shared[SHARED_BLOCKS];
static pthread_mutex_t shared_lock = PTHREAD_MUTEX_INITIALIZER;
static pthread_barrier_t start;

static void require(int condition, const char *otherwise) {
    if (!condition) {
        fprintf(stderr, "malloc-stress: %s\n", otherwise);
        exit(1);
    }
}

static uint32_t below(struct worker *self, uint32_t limit) {
    self->random = self->random * 6364136223846793005u + 1442695040888963407u;
    return (self->random >> 33) % limit;
}

static size_t choose_size(struct worker *self) {
    uint32_t kind = below(self, 200);
    size_t size = 1 + below(self, kind == 0 ? 2 << 20 : kind < 20 ? 32 << 10 : 512);
    self->requested += size;
    return size;
}

static void verify(const struct block *block, size_t size) {
    for (size_t at = 0; at < size; at += STRIDE)
        require(block->bytes[at] == (unsigned char)(block->mark + at), "a block has changed");
}

static void release(struct block *block) {
    verify(block, block->size);
    free(block->bytes);
    *block = (struct block){0};
}

static void renew(struct worker *self, struct block *block) {
    uint32_t how = below(self, 4);
    size_t size = choose_size(self);
    if (how != 0)
        release(block);
    size_t kept = block->size < size ? block->size : size, alignment = (size_t)16 << below(self, 9);
    block->bytes = how == 0   ? realloc(block->bytes, size)
                   : how == 1 ? calloc(size, 1)
                   : how == 2 ? memalign(alignment, size)
                              : malloc(size);
    require(block->bytes != NULL, "out of memory");
    require(how != 2 || (uintptr_t)block->bytes % alignment == 0, "a block is misaligned");
    verify(block, kept);
    block->size = size;
    block->mark = below(self, 256);
    for (size_t at = 0; at < size; at += STRIDE) {
        require(how != 1 || block->bytes[at] == 0, "calloc gave a dirty block");
        block->bytes[at] = block->mark + at;
    }
}

static void *work(void *argument) {
    struct worker *self = argument;
    struct block own[OWN_BLOCKS] = {0};
    pthread_barrier_wait(&start);
    for (int step = 1; step <= STEPS; step++) {
        struct block *block = &own[below(self, OWN_BLOCKS)];
        renew(self, block);
        if (below(self, 8) == 0) {
            struct block mine = *block, *slot = &shared[below(self, SHARED_BLOCKS)];
            pthread_mutex_lock(&shared_lock);
            *block = *slot;
            *slot = mine;
            pthread_mutex_unlock(&shared_lock);
        }
        if (step % 2500 == 0)
            malloc_trim(0);
    }
    for (int index = 0; index < OWN_BLOCKS; index++)
        release(&own[index]);
    return NULL;
}

int main(void) {
    struct worker workers[THREADS];
    /* Left alone, glibc raises this until it no longer uses mmap and mremap. */
    mallopt(M_MMAP_THRESHOLD, 256 << 10);
    pthread_barrier_init(&start, NULL, THREADS);
    for (int index = 0; index < THREADS; index++)
        workers[index] = (struct worker){.random = index};
    for (int index = 1; index < THREADS; index++)
        require(pthread_create(&workers[index].thread, NULL, work, &workers[index]) == 0, "no thread");
    /* The first thread's arena is the one that grows by brk. */
    work(&workers[0]);
    for (int index = 0; index < THREADS; index++) {
        require(index == 0 || pthread_join(workers[index].thread, NULL) == 0, "cannot join a thread");
        printf("thread %d asked for %" PRIu64 " bytes\n", index, workers[index].requested);
    }
    for (int index = 0; index < SHARED_BLOCKS; index++)
        release(&shared[index]);
    puts("every block was intact");
    return 0;
}
