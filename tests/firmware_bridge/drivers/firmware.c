/* A radio built on eih_link.c. It takes one command a line, prints what happens, and then "."
 *
 *   boot MS | tick MS | receive HEX | refuse CODE | report KIND COUNT (NODE HUNDREDTHS)...
 */
#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#include "eih_link.h"

static void write_bytes(void *context, const uint8_t *bytes, size_t count)
{
    (void)context;
    printf("write ");
    for (size_t i = 0; i < count; i++)
        printf("%02x", bytes[i]);
    printf("\n");
}

static void set_share(void *context, const eih_share *s)
{
    (void)context;
    printf("share %" PRIu32 " %" PRIu32 " %" PRIu32 " %" PRIu32 " %d\n", s->node, s->bandwidth_hz,
           s->access_bps, s->max_bandwidth_hz, s->lend_rank);
}

static uint8_t check(void *refusal, const eih_share *shares, size_t count)
{
    (void)shares;
    (void)count;
    return *(uint8_t *)refusal;
}

static void release(void *context)
{
    (void)context;
    printf("release\n");
}

int main(void)
{
    static eih_link link;
    static char word[1 << 16];
    uint8_t refusal = 0, byte;
    eih_radio radio = {write_bytes, set_share, check, release, NULL};
    eih_sample samples[64];
    uint32_t now_ms = 0;
    unsigned kind, count;
    radio.context = &refusal;
    while (scanf("%15s", word) == 1) {
        if (!strcmp(word, "boot") && scanf("%" SCNu32, &now_ms) == 1) {
            refusal = 0;
            eih_init(&link, &radio, now_ms);
        } else if (!strcmp(word, "tick") && scanf("%" SCNu32, &now_ms) == 1) {
            eih_tick(&link, now_ms);
        } else if (!strcmp(word, "receive") && scanf("%65535s", word) == 1) {
            for (const char *hex = word; sscanf(hex, "%2" SCNx8, &byte) == 1; hex += 2)
                eih_receive(&link, &byte, 1, now_ms);
        } else if (!strcmp(word, "report") && scanf("%u %u", &kind, &count) == 2 && count <= 64) {
            for (unsigned i = 0; i < count; i++)
                if (scanf("%" SCNu32 " %" SCNd16, &samples[i].node, &samples[i].hundredths) != 2)
                    return 1;
            eih_report(&link, (eih_kind)kind, samples, count);
        } else if (strcmp(word, "refuse") || scanf("%" SCNu8, &refusal) != 1) {
            return 1;
        }
        printf(".\n");
        fflush(stdout);
    }
    return 0;
}
