; Takes a pool of (word, cell) through the rows of a plan. For each row it lists the cells that are
; due, and for each group of them copies words in, calls the kernel, and copies words out.
; It gives the number of the first row that has cells but no kernel yet, or else `rows`.
; The fields of a row are those of `driver.Entry`. WORD and the lines that flush are filled in.
%Row = type {ptr, ptr, ptr, ptr, i64, i64, i64, i64, i64, i64}

define i64 @kernel(ptr %table, i64 %first, i64 %rows, ptr %pool, i64 %stride, i64 %cells,
                   ptr %flags, ptr %queue, ptr %memory, ptr %stop) #0 {
entry:
  FLUSH
  br label %next
next:
  %number = phi i64 [%first, %entry], [%following, %done]
  %stopped = load volatile i8, ptr %stop
  %goes = icmp eq i8 %stopped, 0
  %left = icmp ult i64 %number, %rows
  %more = and i1 %goes, %left
  br i1 %more, label %read, label %end
read:
  %at = getelementptr %Row, ptr %table, i64 %number
  %row = load %Row, ptr %at
  %function = extractvalue %Row %row, 0
  %links = extractvalue %Row %row, 1
  %places = extractvalue %Row %row, 2
  %words = extractvalue %Row %row, 3
  %reads = extractvalue %Row %row, 4
  %copies = extractvalue %Row %row, 5
  %offset = extractvalue %Row %row, 6
  %width = extractvalue %Row %row, 7
  %mask = extractvalue %Row %row, 8
  %value = extractvalue %Row %row, 9
  %block = getelementptr i8, ptr %memory, i64 %offset
  br label %list
list:
  %cell = phi i64 [0, %read], [%cell.next, %list]
  %listed = phi i64 [0, %read], [%due, %list]
  %flag.at = getelementptr WORD, ptr %flags, i64 %cell
  %flag.low = load i32, ptr %flag.at
  %flag = zext i32 %flag.low to i64
  %masked = and i64 %flag, %mask
  %is.due = icmp eq i64 %masked, %value
  %slot = getelementptr i64, ptr %queue, i64 %listed
  store i64 %cell, ptr %slot
  %one = zext i1 %is.due to i64
  %due = add i64 %listed, %one
  %cell.next = add i64 %cell, 1
  %unlisted = icmp ult i64 %cell.next, %cells
  br i1 %unlisted, label %list, label %count
count:
  %none = icmp eq i64 %due, 0
  br i1 %none, label %done, label %check
check:
  %missing = icmp eq ptr %function, null
  br i1 %missing, label %end, label %pad
pad:  ; A short group repeats its last cell, so the copies end when it does.
  %tail = getelementptr i64, ptr %queue, i64 %due
  %last.at = getelementptr i64, ptr %tail, i64 -1
  %last = load <1 x i64>, ptr %last.at, align 8
  %lasts = shufflevector <1 x i64> %last, <1 x i64> poison, <128 x i32> zeroinitializer
  store <128 x i64> %lasts, ptr %tail, align 8
  br label %group
group:
  %begun = phi i64 [0, %pad], [%ended, %group]
  %members = getelementptr i64, ptr %queue, i64 %begun
  call void @copy(i1 1, ptr %pool, i64 %stride, ptr %members, ptr %block, i64 %width, ptr %words, i64 0, i64 %reads)
  call void %function(ptr %memory, ptr %places, ptr %links, ptr %stop)
  call void @copy(i1 0, ptr %pool, i64 %stride, ptr %members, ptr %block, i64 %width, ptr %words, i64 %reads, i64 %copies)
  %ended = add i64 %begun, %width
  %halted = load volatile i8, ptr %stop
  %runs = icmp eq i8 %halted, 0
  %waiting = icmp ult i64 %ended, %due
  %again = and i1 %runs, %waiting
  br i1 %again, label %group, label %done
done:
  %following = add i64 %number, 1
  br label %next
end:
  RESTORE
  ret i64 %number
}

declare <4 x WORD> @llvm.masked.gather.v4WORD.v4p0(<4 x ptr>, i32, <4 x i1>, <4 x WORD>)
declare void @llvm.masked.scatter.v4WORD.v4p0(<4 x WORD>, <4 x ptr>, i32, <4 x i1>)

; Words `first` to `last` of a group, between the pool and the block, four cells at a time.
define private void @copy(i1 %in, ptr %pool, i64 %stride, ptr %members, ptr %block, i64 %width,
                          ptr %words, i64 %first, i64 %last) #0 {
entry:
  %empty = icmp eq i64 %first, %last
  br i1 %empty, label %end, label %four
four:
  %lane = phi i64 [0, %entry], [%lane.next, %copied]
  %members.at = getelementptr i64, ptr %members, i64 %lane
  %cells = load <4 x i64>, ptr %members.at, align 8
  %lanes = getelementptr WORD, ptr %block, i64 %lane
  %head = extractelement <4 x i64> %cells, i32 0
  %tail = extractelement <4 x i64> %cells, i32 3
  %third = extractelement <4 x i64> %cells, i32 2
  %span = sub i64 %tail, %head
  %spans = icmp eq i64 %span, 3
  %distinct = icmp ne i64 %third, %tail
  %adjacent = and i1 %spans, %distinct
  br label %word
word:
  %i = phi i64 [%first, %four], [%i.next, %moved]
  %word.at = getelementptr i64, ptr %words, i64 %i
  %number = load i64, ptr %word.at
  %line = mul i64 %number, %stride
  %place = mul i64 %i, %width
  %vector = getelementptr WORD, ptr %lanes, i64 %place
  %column = getelementptr WORD, ptr %pool, i64 %line
  %together = getelementptr WORD, ptr %column, i64 %head
  %ahead = getelementptr i8, ptr %together, i64 128
  call void @llvm.prefetch.p0(ptr %ahead, i32 0, i32 2, i32 1)
  br i1 %adjacent, label %whole, label %apart
whole:
  %source = select i1 %in, ptr %together, ptr %vector
  %target = select i1 %in, ptr %vector, ptr %together
  %all = load <4 x WORD>, ptr %source, align 4
  store <4 x WORD> %all, ptr %target, align 4
  br label %moved
apart:
  %scattered = getelementptr WORD, ptr %column, <4 x i64> %cells
  br i1 %in, label %gather, label %scatter
gather:
  %new = call <4 x WORD> @llvm.masked.gather.v4WORD.v4p0(<4 x ptr> %scattered, i32 4, <4 x i1> splat (i1 1), <4 x WORD> poison)
  store <4 x WORD> %new, ptr %vector, align 4
  br label %moved
scatter:
  %old = load <4 x WORD>, ptr %vector, align 4
  call void @llvm.masked.scatter.v4WORD.v4p0(<4 x WORD> %old, <4 x ptr> %scattered, i32 4, <4 x i1> splat (i1 1))
  br label %moved
moved:
  %i.next = add i64 %i, 1
  %words.left = icmp ult i64 %i.next, %last
  br i1 %words.left, label %word, label %copied
copied:
  %lane.next = add i64 %lane, 4
  %lanes.left = icmp ult i64 %lane.next, %width
  br i1 %lanes.left, label %four, label %end
end:
  ret void
}
