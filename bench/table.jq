# Prints a summary as a Markdown table.

def rounded: if . == 0 then 0 else (2 - (fabs | log10 | floor)) as $digits
    | if $digits > 0 then (. * pow(10; $digits) | round) / pow(10; $digits) else round end end;

"| workload | series | median | spread | ratio | target |",
"| --- | --- | --- | --- | --- | --- |",
(.workloads[] | . as $workload | .series[0] as $first | .series[] | . as $series
    | [(if . == $first then $workload.title else "" end),
       .name,
       "\(.median | rounded) \($workload.unit)",
       (if (.samples | length) > 1 and .median > 0 then "\((.most - .least) / .median * 100 | round)%" else "" end),
       (if $first.median > 0 then .median / $first.median | rounded else "" end),
       ([$workload.targets[] | select(.series == $series.name)
         | "\(if .met then "met" else "**missed**" end): \(.ratio | rounded)\(if .base == "-" then "" else " × \(.base)" end), at \(.bound) \(.limit)"] | join("; "))]
    | "| \(map(tostring) | join(" | ")) |")
